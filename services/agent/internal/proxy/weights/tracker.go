// Package weights is the part of [driver.Adaptive] that is the same for every
// proxy that reports its calls in a log and takes weights as whole numbers.
package weights

import (
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// Tracker implements [driver.Adaptive]. A driver tells it which services there
// are and how each try ended, and asks it which weights to set.
//
// It is safe for concurrent use, and does no I/O. Its memory depends on the
// number of nodes alone, whether or not anyone collects the outcomes.
type Tracker struct {
	mu       sync.Mutex
	services map[string]*service
	// called holds the services with outcomes to tell, and uneven those whose
	// split is not nil, so that idle and healthy services cost nothing.
	called, uneven map[string]*service
}

var _ driver.Adaptive = (*Tracker)(nil)

type service struct {
	// spellings gives, by canonical address, the address as the service lists it, which is how events name it.
	spellings map[string]string
	timeout   time.Duration

	offered int
	tallies map[string]*tally

	split   Weights
	expires time.Time
}

// NewTracker returns an exchange that knows no service.
func NewTracker() *Tracker {
	return &Tracker{services: map[string]*service{}, called: map[string]*service{}, uneven: map[string]*service{}}
}

// Put sets a service's nodes, and how long the proxy waits for an answer, or zero if that is not known.
func (tr *Tracker) Put(put driver.Service, timeout time.Duration) {
	spellings := make(map[string]string, len(put.Upstreams))
	for _, upstream := range put.Upstreams {
		if address, err := hostport.Canonical(upstream.Address); err == nil && spellings[address] == "" {
			spellings[address] = upstream.Address
		}
	}
	tr.mu.Lock()
	defer tr.mu.Unlock()
	s := tr.services[put.Definition.ID]
	if s == nil {
		s = &service{tallies: map[string]*tally{}}
		tr.services[put.Definition.ID] = s
	}
	s.spellings, s.timeout = spellings, timeout
	for address := range s.tallies {
		if spellings[address] == "" {
			delete(s.tallies, address)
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
