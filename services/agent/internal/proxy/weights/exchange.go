// Package weights is the part of [driver.Adaptive] that is the same for every
// proxy that reports its calls in a log and takes weights as whole numbers.
package weights

import (
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// Exchange implements [driver.Adaptive]. A driver tells it which services there
// are and how each try ended, and asks it which weights to set.
//
// It is safe for concurrent use, and does no I/O. Its memory depends on the
// number of nodes alone, whether or not anyone collects the outcomes.
type Exchange struct {
	mu       sync.Mutex
	services map[string]*service
	// called holds the services with outcomes to tell, and uneven those whose
	// split is not nil, so that idle and healthy services cost nothing.
	called, uneven map[string]*service
}

var _ driver.Adaptive = (*Exchange)(nil)

type service struct {
	// spellings gives, by canonical address, the address as the service lists it, which is how events name it.
	spellings map[string]string
	timeout   time.Duration

	offered int
	tallies map[string]*tally

	split   Split
	expires time.Time
}

// NewExchange returns an exchange that knows no service.
func NewExchange() *Exchange {
	return &Exchange{services: map[string]*service{}, called: map[string]*service{}, uneven: map[string]*service{}}
}

// Put sets a service's nodes, and how long the proxy waits for an answer, or zero if that is not known.
func (e *Exchange) Put(put driver.Service, timeout time.Duration) {
	spellings := make(map[string]string, len(put.Upstreams))
	for _, upstream := range put.Upstreams {
		if address, err := hostport.Canonical(upstream.Address); err == nil && spellings[address] == "" {
			spellings[address] = upstream.Address
		}
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	s := e.services[put.Definition.ID]
	if s == nil {
		s = &service{tallies: map[string]*tally{}}
		e.services[put.Definition.ID] = s
	}
	s.spellings, s.timeout = spellings, timeout
	for address := range s.tallies {
		if spellings[address] == "" {
			delete(s.tallies, address)
		}
	}
}

// Remove forgets a service.
func (e *Exchange) Remove(serviceID string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.services, serviceID)
	delete(e.called, serviceID)
	delete(e.uneven, serviceID)
}
