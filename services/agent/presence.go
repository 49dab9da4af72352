package agent

import (
	"context"
	"crypto/rand"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// presence is the agent's entry in the store, which tells the worker that the agent is alive.
type presence struct {
	key events.AgentKey
	lag *lag

	// mu is held across writes, so that a heartbeat cannot overwrite a later liveness.
	mu      sync.Mutex
	current events.Presence
	// store is the one that was last joined.
	store *store.Store
	// revision is that of the last write there.
	revision uint64
}

func newPresence(self events.Presence, lag *lag) *presence {
	return &presence{key: self.Agent, lag: lag, current: self}
}

// join announces the agent to a store. diverged is why the agent does not follow that store, or "" if it does.
func (p *presence) join(ctx context.Context, s *store.Store, diverged string) (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.current.Session, p.current.Diverged, p.store = rand.Text(), diverged, s
	p.revision, err = s.Agents.Join(ctx, p.stamped())
	return err
}

func (p *presence) stamped() events.Presence {
	now := time.Now()
	behind, age := p.lag.measure(now)
	p.current.SeenAt, p.current.Behind, p.current.LagMS = now.UTC(), behind, age.Milliseconds()
	stamped := p.current
	// Workers of every release name a lost agent in their results, and do not wait for it.
	if stamped.Diverged != "" && stamped.Liveness != events.Gone {
		stamped.Liveness = events.Lost
	}
	return stamped
}

// heartbeat renews the presence until ctx ends or a write fails.
func (p *presence) heartbeat(ctx context.Context, every time.Duration) error {
	ticker := time.NewTicker(every)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
		}
		if err := p.renew(ctx); err != nil {
			return err
		}
	}
}

func (p *presence) renew(ctx context.Context) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.save(ctx)
}

func (p *presence) save(ctx context.Context) error {
	revision, err := p.store.Agents.SavePresence(ctx, p.stamped(), p.revision)
	if err == nil {
		p.revision = revision
	}
	return err
}

func (p *presence) setLiveness(ctx context.Context, liveness events.Liveness) {
	p.mu.Lock()
	p.current.Liveness = liveness
	p.mu.Unlock()
	p.renewOnce(ctx)
}

// renewOnce tries for a second. If that fails, the worker notices the missing heartbeats.
func (p *presence) renewOnce(ctx context.Context) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.store != nil {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_ = p.save(ctx)
	}
}
