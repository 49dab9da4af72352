package agent

import (
	"cmp"
	"sync"
	"time"
)

// lag tracks how long each service has had a change that is not served. It has its own lock, because it must be
// readable while the applier is blocked in the driver.
type lag struct {
	mu sync.Mutex
	// queued holds the services with a command in the applier's inbox, and unserved those whose change the applier
	// has read.
	queued, unserved map[string]time.Time
}

func newLag() *lag { return &lag{queued: map[string]time.Time{}, unserved: map[string]time.Time{}} }

// enqueued records that a command has entered the inbox.
func (l *lag) enqueued(now time.Time, serviceID string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.queued[serviceID] = cmp.Or(l.queued[serviceID], now)
}

// dequeued records that a command has left the inbox.
func (l *lag) dequeued(serviceID string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if since, found := l.queued[serviceID]; found {
		l.unserved[serviceID] = cmp.Or(l.unserved[serviceID], since)
		delete(l.queued, serviceID)
	}
}

// update sets the full list of services whose change the applier has read and not served.
func (l *lag) update(now time.Time, serviceIDs []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(serviceIDs) == 0 && len(l.unserved) == 0 {
		return
	}
	unserved := make(map[string]time.Time, len(serviceIDs))
	for _, id := range serviceIDs {
		unserved[id] = cmp.Or(l.unserved[id], now)
	}
	l.unserved = unserved
}

// measure returns how many services are behind, and the longest time that any has been.
func (l *lag) measure(now time.Time) (behind int, age time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	behind = len(l.unserved)
	for _, since := range l.unserved {
		age = max(age, now.Sub(since))
	}
	for id, since := range l.queued {
		if _, counted := l.unserved[id]; !counted {
			behind, age = behind+1, max(age, now.Sub(since))
		}
	}
	return behind, age
}
