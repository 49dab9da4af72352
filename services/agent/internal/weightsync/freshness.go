package weightsync

import (
	"sync"
	"time"
)

// inUseFor is how long after its last call a service's weights still matter.
const inUseFor = 10 * time.Second

// freshness knows how old the weights are that calls go by. Those of an idle
// service are not renewed, and may be of any age.
type freshness struct {
	mu    sync.Mutex
	inUse map[string]use
}

type use struct {
	// weighed is when weights last came or, before any have, when the calls began.
	weighed, called time.Time
}

func newFreshness() *freshness { return &freshness{inUse: map[string]use{}} }

func (f *freshness) called(now time.Time, serviceID string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	u, found := f.inUse[serviceID]
	if u.called = now; !found {
		u.weighed = now
	}
	f.inUse[serviceID] = u
}

func (f *freshness) weighed(now time.Time, serviceID string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if u, found := f.inUse[serviceID]; found {
		f.inUse[serviceID] = use{weighed: now, called: u.called}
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
			age = max(age, u.called.Sub(u.weighed))
		}
	}
	return age
}
