// Package weights implements [driver.Adaptive] for proxies that report calls in a log and take integer weights.
package weights

import (
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// Tracker counts outcomes and holds published weights. A driver gives it the services and the result of each try,
// and reads the weights to set.
//
// It is safe for concurrent use, and does no I/O. Its memory depends only on the number of nodes, even if nobody
// collects the outcomes.
type Tracker struct {
	mu       sync.Mutex
	services map[string]*service
	// called holds the services with outcomes to report, and uneven those whose weights are not nil, so that idle
	// and healthy services cost nothing.
	called, uneven map[string]*service
}

var _ driver.Adaptive = (*Tracker)(nil)

type service struct {
	// spellings holds each node's [driver.Node.Name], by its address.
	spellings map[string]string
	timeout   time.Duration
	// base is the published latency of the service with no queue, or zero.
	base time.Duration

	offered    int
	unreported map[string]*health.Report

	weights Weights
	expires time.Time
}

// NewTracker returns a tracker with no services.
func NewTracker() *Tracker {
	return &Tracker{services: map[string]*service{}, called: map[string]*service{}, uneven: map[string]*service{}}
}

// Put sets a service's nodes, and how long the proxy waits for an answer, or zero if that is not known.
func (tr *Tracker) Put(serviceID string, nodes []driver.Node, timeout time.Duration) {
	spellings := make(map[string]string, len(nodes))
	for _, node := range nodes {
		spellings[node.Address] = node.Name
	}
	tr.mu.Lock()
	defer tr.mu.Unlock()
	s := tr.services[serviceID]
	if s == nil {
		s = &service{unreported: map[string]*health.Report{}}
		tr.services[serviceID] = s
	}
	s.spellings, s.timeout = spellings, timeout
	for address := range s.unreported {
		if spellings[address] == "" {
			delete(s.unreported, address)
		}
	}
}

// Remove forgets a service.
func (tr *Tracker) Remove(serviceID string) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	delete(tr.services, serviceID)
	delete(tr.called, serviceID)
	delete(tr.uneven, serviceID)
}
