package rig

import (
	"context"
	"fmt"
)

// Group is a control plane, and agents that each have a process and a builtin proxy of their own.
type Group struct {
	// Control is a `ballast serve` whose own agent is in another group.
	Control *Ballast
	Agents  []*Ballast
}

// Group starts so many agents, and has them serve the services.
func (l *Lab) Group(ctx context.Context, agents int, services []Service) (g Group, err error) {
	if g.Control, err = l.Ballast(ctx, "serve", "BALLAST_GROUP=other"); err != nil {
		return g, err
	}
	for i := range agents {
		agent, err := l.Ballast(ctx, "agent", "BALLAST_NATS_URL=nats://"+g.Control.NATS, fmt.Sprint("BALLAST_AGENT_ID=lb", i))
		if err != nil {
			return g, err
		}
		g.Agents = append(g.Agents, agent)
	}
	return g, g.Control.Add(ctx, services)
}
