package worker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

type agentEntry = jskv.Entry[events.Presence]

// expire erases what is no longer needed, other than requests, until ctx ends. Blank records go
// within a second. Agents that are gone, deleted services and released locks go after the retention.
func (t *term) expire(ctx context.Context) error {
	var swept, failed time.Time
	interval := sweepInterval(t.config.KeepFor)
	for backoff.Sleep(ctx, min(time.Second, interval)) == nil {
		if time.Since(failed) < min(time.Minute, interval) {
			continue
		}
		expiry, leftovers := t.writer.Expiry(), t.writer.Blank()
		var failure error
		if time.Since(swept) >= interval {
			swept = time.Now()
			var old []store.Leftover
			expiry, old, failure = t.sweep(ctx, swept.Add(-t.config.KeepFor))
			leftovers = append(leftovers, old...)
		}
		if len(leftovers) > 0 || !slices.Equal(expiry.Groups, t.writer.Expiry().Groups) {
			if err := t.writer.SaveExpiry(ctx, expiry); err != nil {
				return fmt.Errorf("save the expiry: %w", err)
			}
			failure = errors.Join(failure, t.eraseLeftovers(ctx, expiry, leftovers))
		}
		// Requests must go on, even on a server that lets nothing be erased.
		if failure != nil && ctx.Err() == nil {
			failed = time.Now()
			t.log.Warn("cannot erase expired entries; will try again", "cause", failure)
		}
	}
	return ctx.Err()
}

// sweep erases the agents and aliases that went before a time. It returns the leftovers of that age, and an expiry that covers them.
func (t *term) sweep(ctx context.Context, before time.Time) (record.Expiry, []store.Leftover, error) {
	agents, err := t.store.Agents.Entries(ctx)
	if err != nil {
		return t.writer.Expiry(), nil, err
	}
	var departed []agentEntry
	var remaining []events.Presence
	for _, agent := range agents {
		// A lost agent may still route, so it stays however long it is silent.
		if agent.Value.Liveness == events.Gone && agent.Time.Before(before) {
			departed = append(departed, agent)
		} else {
			remaining = append(remaining, agent.Value)
		}
	}
	leftovers := t.writer.OlderThan(before)
	if i := slices.IndexFunc(remaining, needsDeletions); i >= 0 && slices.ContainsFunc(leftovers, isService) {
		t.log.Info("keeping deleted services until an agent is upgraded, follows the store or is retired", "group", remaining[i].Agent.Group, "agent", remaining[i].Name)
		leftovers = slices.DeleteFunc(leftovers, isService)
	}
	err = errors.Join(t.eraseAgents(ctx, departed), t.store.Config.EraseDeletedAliases(ctx, before))
	return nextExpiry(t.writer.Expiry(), leftovers, remaining), leftovers, err
}

func isService(leftover store.Leftover) bool { return leftover.ServiceID != "" }

// needsDeletions reports whether an agent could misread a store without them. One of the first release would
// take it to have lost data. One that has found that a store did lose data could take that to be expiry.
func needsDeletions(agent events.Presence) bool {
	return !agent.Retired && (!slices.Contains(agent.Features, events.FeatureExpiry) || agent.Diverged != "")
}

// nextExpiry extends an expiry to cover the leftovers.
func nextExpiry(expiry record.Expiry, leftovers []store.Leftover, agents []events.Presence) record.Expiry {
	former := map[string]bool{}
	for _, group := range expiry.Groups {
		former[group] = true
	}
	for _, leftover := range leftovers {
		if isService(leftover) {
			expiry.Below = max(expiry.Below, leftover.Sequence+1)
		}
		for _, group := range leftover.FormerGroups {
			former[group] = true
		}
	}
	var groups []string
	for _, agent := range agents {
		if agent.Liveness == events.Lost && former[agent.Agent.Group] {
			groups = append(groups, agent.Agent.Group)
		}
	}
	expiry.Groups = lists.Union(groups)
	return expiry
}

func (t *term) eraseLeftovers(ctx context.Context, expiry record.Expiry, leftovers []store.Leftover) error {
	err := t.await(ctx, func() {
		t.machine.SetExpiry(expiry)
		leftovers = slices.DeleteFunc(leftovers, func(leftover store.Leftover) bool {
			return isService(leftover) && (!t.writer.Unchanged(leftover) || !t.machine.Forget(leftover.ServiceID))
		})
	})
	if err != nil {
		return err
	}
	return t.writer.Erase(ctx, leftovers)
}

func (t *term) eraseAgents(ctx context.Context, departed []agentEntry) error {
	if len(departed) == 0 {
		return nil
	}
	if err := jskv.EraseEach(ctx, departed, t.store.Agents.Erase); err != nil {
		return err
	}
	erased := map[events.AgentKey]uint64{}
	for _, agent := range departed {
		erased[agent.Value.Agent] = agent.Sequence
	}
	return t.await(ctx, func() {
		t.machine.ForgetAgents(erased)
		maps.DeleteFunc(t.watchdog.agents, func(key events.AgentKey, seen lastSeen) bool { return seen.presence.Sequence <= erased[key] })
		t.watchdog.agents = lists.Shrunk(t.watchdog.agents)
		t.groups.known.Clear()
	})
}

// await hands work to the loop, and waits until it is done.
func (t *term) await(ctx context.Context, work func()) error {
	done := make(chan struct{})
	t.post(ctx, func() { work(); close(done) })
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
