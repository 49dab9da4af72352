package store

import (
	"context"
	"errors"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
)

const (
	agentKeys = "agent."
	// joinSuffix ends the subject on which an agent joins among the reports.
	joinSuffix = ".join"
)

func agentKey(agent events.AgentKey) string {
	return agentKeys + hash(agent.Group) + "." + hash(agent.Instance)
}

// LatestAgent reads the presence that was last written in a group.
func (s *Store) LatestAgent(ctx context.Context, group string) (presence events.Presence, err error) {
	sequence, err := s.fleet.get(ctx, agentKeys+hash(group)+".*", &presence)
	presence.Sequence = sequence
	return presence, err
}

// SavePresence writes an agent's presence, and returns its new revision.
//
// A farewell is written only over the given revision. Held up on the way, it could
// otherwise arrive after the agent is back, and requests would not wait for it.
func (s *Store) SavePresence(ctx context.Context, presence events.Presence, over uint64) (uint64, error) {
	msg, err := s.message(s.fleet.prefix+agentKey(presence.Agent), presence)
	if err != nil {
		return 0, err
	}
	if presence.Liveness != events.Live {
		expect(msg, over)
	}
	return s.deliver(ctx, msg)
}

// Join saves the agent's presence, repeats it among the reports, and returns its revision.
//
// That closes a race. The worker reads reports in order, so it hears of the new
// agent before it hears any answer to a command sent from now on, and waits for
// that agent too. Commands sent before now are in the agent's own backlog.
func (s *Store) Join(ctx context.Context, presence events.Presence) (revision uint64, err error) {
	if presence.Sequence, err = s.put(ctx, s.fleet, agentKey(presence.Agent), presence); err != nil {
		return 0, err
	}
	msg, err := s.message(events.ReportSubject(presence.Agent)+joinSuffix, presence)
	if err == nil {
		_, err = s.deliver(ctx, msg)
	}
	return presence.Sequence, err
}

// Amend writes a changed presence back, unless the agent has renewed it since it was read.
func (s *Store) Amend(ctx context.Context, presence events.Presence) error {
	seen := presence.Sequence
	presence.Sequence = 0
	if _, err := s.swap(ctx, s.fleet, agentKey(presence.Agent), seen, presence); !errors.Is(err, ErrConflict) {
		return err
	}
	return nil
}

// Agents reads the presences of a group or, for "", of every group, by group and name.
func (s *Store) Agents(ctx context.Context, group string) ([]events.Presence, error) {
	keys := agentKeys + ">"
	if group != "" {
		keys = agentKeys + hash(group) + ".*"
	}
	all, err := list[events.Presence](ctx, s, s.fleet, keys)
	for i := range all {
		all[i].Value.Sequence = all[i].Sequence
	}
	return latest(all, func(p events.Presence) string { return p.Agent.Group + "\x00" + p.Name + "\x00" + p.Agent.Instance }), err
}

// FollowAgents reads each agent's presence, and then each renewal, with its Sequence filled in.
func (s *Store) FollowAgents(ctx context.Context) (*Feed[events.Presence], error) {
	config := jetstream.OrderedConsumerConfig{FilterSubjects: []string{s.fleet.prefix + agentKeys + ">"}}
	return follow(ctx, s, s.fleet, config, func(msg jetstream.Msg, sequence uint64) (*events.Presence, error) {
		presence := &events.Presence{}
		if isMarker(msg.Headers()) || !s.readable(msg, presence) {
			return nil, nil
		}
		presence.Sequence = sequence
		return presence, nil
	})
}

// SendCommand publishes a command to the agents of a group.
func (s *Store) SendCommand(group string, command events.Command) error {
	return s.send(events.CommandSubject(group, command.ServiceID), command)
}

// FollowCommands reads a group's recent commands, and then each new one.
func (s *Store) FollowCommands(ctx context.Context, group string) (*Feed[events.Command], error) {
	config := jetstream.OrderedConsumerConfig{FilterSubjects: []string{events.CommandsPrefix + events.Token(group) + ".*"}}
	return follow(ctx, s, s.commands, config, func(msg jetstream.Msg, _ uint64) (*events.Command, error) {
		if command := (&events.Command{}); s.readable(msg, command) {
			return command, nil
		}
		return nil, nil
	})
}

// SendReport publishes an agent's report.
func (s *Store) SendReport(report events.Report) error {
	return s.send(events.ReportSubject(report.Agent), report)
}

// ReportEntry is a report, or an agent that has joined.
type ReportEntry struct {
	Report *events.Report
	Joined *events.Presence
}

// FollowReports reads each report and join from now on.
func (s *Store) FollowReports(ctx context.Context) (*Feed[ReportEntry], error) {
	info, err := s.reports.info(ctx)
	if err != nil {
		return nil, err
	}
	config := startingAt(info.State.LastSeq + 1)
	return follow(ctx, s, s.reports, config, func(msg jetstream.Msg, _ uint64) (*ReportEntry, error) {
		if strings.HasSuffix(msg.Subject(), joinSuffix) {
			if joined := (&events.Presence{}); s.readable(msg, joined) {
				return &ReportEntry{Joined: joined}, nil
			}
		} else if report := (&events.Report{}); s.readable(msg, report) {
			return &ReportEntry{Report: report}, nil
		}
		return nil, nil
	})
}

// readable decodes a message that its sender will repeat, so a bad one can be skipped.
func (s *Store) readable(msg jetstream.Msg, into events.Payload) bool {
	err := decode(msg.Subject(), msg.Data(), into)
	if err != nil {
		s.log.Warn("skipping a message", "cause", err)
	}
	return err == nil
}
