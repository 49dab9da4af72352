package agent

import (
	"cmp"
	"sync"
	"time"
)

// lag knows since when each service has not been served as told. It has a lock
// of its own, since it matters most while the applier is stuck in the driver.
type lag struct {
	mu sync.Mutex
	// unread holds the commands that wait for the applier, and unserved what it has taken on.
	unread, unserved map[string]time.Time
}

func newLag() *lag { return &lag{unread: map[string]time.Time{}, unserved: map[string]time.Time{}} }

// hear notes a command on its way to the applier.
func (l *lag) hear(now time.Time, serviceID string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unread[serviceID] = cmp.Or(l.unread[serviceID], now)
}

// read notes that a command is no longer on its way.
func (l *lag) read(serviceID string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if heard, found := l.unread[serviceID]; found {
		l.unserved[serviceID] = cmp.Or(l.unserved[serviceID], heard)
		delete(l.unread, serviceID)
	}
}

// update takes all the services that the applier has yet to serve.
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

// measure returns how many services are behind, and for how long the first has been.
func (l *lag) measure(now time.Time) (behind int, age time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	behind = len(l.unserved)
	for _, since := range l.unserved {
		age = max(age, now.Sub(since))
	}
	for id, since := range l.unread {
		if _, counted := l.unserved[id]; !counted {
			behind, age = behind+1, max(age, now.Sub(since))
		}
	}
	return behind, age
}
