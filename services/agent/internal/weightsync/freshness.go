package weightsync

import (
	"sync"
	"time"
)

// inUseFor is how long after its last call a service's weights still matter.
const inUseFor = 10 * time.Second

// freshness tracks the age of the weights of services in use. The weights of an idle service are not renewed, so
// their age does not matter.
type freshness struct {
	mu    sync.Mutex
	inUse map[string]serviceUse
}

type serviceUse struct {
	// updated is when weights last arrived or, if none have, when the calls began.
	updated, called time.Time
}

func newFreshness() *freshness { return &freshness{inUse: map[string]serviceUse{}} }

func (f *freshness) called(now time.Time, serviceID string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	u, found := f.inUse[serviceID]
	u.called = now
	if !found {
		u.updated = now
	}
	f.inUse[serviceID] = u
}

func (f *freshness) updated(now time.Time, serviceID string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if u, found := f.inUse[serviceID]; found {
		f.inUse[serviceID] = serviceUse{updated: now, called: u.called}
	}
}

// oldest returns the greatest age that a service's weights had at its last call.
func (f *freshness) oldest(now time.Time) (age time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for id, u := range f.inUse {
		if now.Sub(u.called) > inUseFor {
			delete(f.inUse, id)
		} else {
			age = max(age, u.called.Sub(u.updated))
		}
	}
	return age
}
