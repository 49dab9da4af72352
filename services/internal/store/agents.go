package store

import (
	"context"
	"errors"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/bus"
	"github.com/ballast-lb/ballast/services/internal/jskv"
)

const agentKeys = "agent."

// Agents stores each agent's presence: who it is, and whether it is live.
type Agents struct {
	client *jskv.Client
	bucket jskv.Bucket
	bus    *bus.Bus
}

func agentKey(agent events.AgentKey) string {
	return agentKeys + jskv.Hash(agent.Group) + "." + jskv.Hash(agent.Instance)
}

// Latest reads the presence that was last written in a group.
func (a *Agents) Latest(ctx context.Context, group string) (presence events.Presence, err error) {
	msg, err := a.bucket.Get(ctx, agentKeys+jskv.Hash(group)+".*", &presence)
	presence.Sequence = msg.Sequence
	return presence, err
}

// Written returns when an agent's presence was last written, on the broker's clock.
func (a *Agents) Written(ctx context.Context, agent events.AgentKey) (time.Time, error) {
	msg, err := a.bucket.Last(ctx, agentKey(agent))
	return msg.Time, err
}

// SavePresence writes an agent's own presence, and returns its new revision.
//
// A presence that is not live is written only over the given revision. If delayed, it could
// otherwise arrive after the agent has joined again, and requests would not wait for that agent.
func (a *Agents) SavePresence(ctx context.Context, presence events.Presence, over uint64) (uint64, error) {
	msg, err := a.bucket.Encode(agentKey(presence.Agent), presence)
	if err != nil {
		return 0, err
	}
	if presence.Liveness != events.Live {
		jskv.Expect(msg, over)
	}
	return a.client.Write(ctx, msg)
}

// Join saves the agent's presence, also sends it to the reports stream, and returns its revision.
//
// That prevents a race. The worker reads reports in order, so it learns of the new agent before it reads any answer
// to a later command, and waits for that agent too. The agent reads earlier commands from the commands stream.
func (a *Agents) Join(ctx context.Context, presence events.Presence) (revision uint64, err error) {
	presence.Sequence, err = a.bucket.Put(ctx, agentKey(presence.Agent), presence)
	if err != nil {
		return 0, err
	}
	return presence.Sequence, a.bus.SendJoin(ctx, presence)
}

// UpdatePresence writes a changed presence back, unless the agent has renewed it since it was read.
func (a *Agents) UpdatePresence(ctx context.Context, presence events.Presence) error {
	seen := presence.Sequence
	presence.Sequence = 0
	if _, err := a.bucket.CompareAndSet(ctx, agentKey(presence.Agent), seen, presence); !errors.Is(err, jskv.ErrConflict) {
		return err
	}
	return nil
}

// List reads the presences of a group or, for "", of every group, sorted by group and name.
func (a *Agents) List(ctx context.Context, group string) ([]events.Presence, error) {
	keys := agentKeys + ">"
	if group != "" {
		keys = agentKeys + jskv.Hash(group) + ".*"
	}
	byName := map[string]events.Presence{}
	err := jskv.Scan(ctx, a.bucket.Stream, jskv.Filter{Match: keys}, jskv.ParseEntry[events.Presence], func(entry jskv.Entry[events.Presence]) {
		p := entry.Value
		p.Sequence = entry.Sequence
		byName[p.Agent.Group+"\x00"+p.Name+"\x00"+p.Agent.Instance] = p
	})
	return jskv.SortedByKey(byName), err
}

// Watch reads each agent's presence, and then each renewal, with its Sequence filled in.
func (a *Agents) Watch(ctx context.Context) (*jskv.Watcher[events.Presence], error) {
	return jskv.Watch(ctx, a.bucket.Stream, jskv.Filter{Match: agentKeys + ">"}, func(msg jskv.Message) (*events.Presence, error) {
		presence := &events.Presence{}
		if msg.Deleted || !a.client.DecodeOrSkip(msg, presence) {
			return nil, nil
		}
		presence.Sequence = msg.Sequence
		return presence, nil
	})
}

// Entries reads every agent's presence, with the time of its write.
func (a *Agents) Entries(ctx context.Context) ([]jskv.Entry[events.Presence], error) {
	byKey := map[string]jskv.Entry[events.Presence]{}
	err := jskv.Scan(ctx, a.bucket.Stream, jskv.Filter{Match: agentKeys + ">"}, jskv.ParseEntry[events.Presence],
		func(entry jskv.Entry[events.Presence]) { byKey[agentKey(entry.Value.Agent)] = entry })
	return jskv.SortedByKey(byKey), err
}

// Erase removes a presence, unless the agent has renewed it since it was read.
func (a *Agents) Erase(ctx context.Context, entry jskv.Entry[events.Presence]) error {
	return a.bucket.Erase(ctx, agentKey(entry.Value.Agent), entry.Sequence)
}
