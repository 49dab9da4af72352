package process

import (
	"log/slog"
	"sync"
)

// Pulse is the latest word on whether a proxy runs. The zero value says that it does.
type Pulse struct {
	mu      sync.Mutex
	absence error
}

// Note takes why the proxy seems not to run, or nil, and logs a change.
func (p *Pulse) Note(log *slog.Logger, absence error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case absence != nil && p.absence == nil:
		log.Error("the proxy is down", "cause", absence)
	case absence == nil && p.absence != nil:
		log.Info("the proxy is back")
	}
	p.absence = absence
}

// Absence returns what was last noted.
func (p *Pulse) Absence() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.absence
}
