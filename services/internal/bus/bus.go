// Package bus carries the messages between services: commands, probes, reports, statuses,
// outcomes, weights, comparisons, submissions, and queries for plans and files.
package bus

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/jskv"
)

// These tokens mark the subjects of joins and probes, among those of reports and commands.
const joinToken, probeToken = "join", "probe"

// Bus sends and receives typed messages.
type Bus struct {
	// Commands, Reports and Submissions are exported only to be opened and measured.
	Commands, Reports, Submissions *jskv.Stream
	outcomes                       *jskv.Stream

	client  *jskv.Client
	storeID func() string
}

// New declares the bus's streams.
func New(client *jskv.Client, storeID func() string) *Bus {
	client.DeclareStream(jetstream.StreamConfig{
		Name: "BALLAST_REJECTED", Subjects: []string{events.RejectedSubject}, MaxMsgs: 10_000, MaxAge: 7 * 24 * time.Hour,
	})
	return &Bus{
		client: client, storeID: storeID,
		Submissions: client.DeclareStream(jetstream.StreamConfig{
			Name: "BALLAST_SUBMIT", Subjects: []string{events.SubmitSubject}, Retention: jetstream.WorkQueuePolicy,
		}),
		// The worker resends unanswered commands, so these two need no disk.
		Commands: client.DeclareStream(jetstream.StreamConfig{
			Name: "BALLAST_COMMANDS", Subjects: []string{events.CommandsPrefix + ">"},
			Storage: jetstream.MemoryStorage, MaxMsgsPerSubject: 1, MaxAge: 30 * time.Second,
		}),
		Reports: client.DeclareStream(jetstream.StreamConfig{
			Name: "BALLAST_REPORTS", Subjects: []string{events.ReportsPrefix + ">"},
			Storage: jetstream.MemoryStorage, MaxMsgs: 20_000, MaxAge: 30 * time.Second,
		}),
		// Outcomes are useful only briefly, and must fit in bounded memory whatever clients send.
		outcomes: client.DeclareStream(jetstream.StreamConfig{
			Name: "BALLAST_OUTCOMES", Subjects: []string{events.OutcomesPrefix + "*"},
			Storage: jetstream.MemoryStorage, MaxAge: 2 * time.Second, MaxBytes: 32 << 20, MaxMsgSize: 1 << 20,
		}),
	}
}

// send publishes without waiting for an acknowledgement. Use it for events that may be lost.
func send(client *jskv.Client, subject string, payload events.Payload) error {
	msg, err := client.Encode(subject, payload)
	if err != nil {
		return err
	}
	return client.Conn.PublishMsg(msg)
}

// subscribe handles a subject's messages, one at a time, until ctx ends. With a
// queue group, each message goes to only one of its subscribers.
func (b *Bus) subscribe(ctx context.Context, subject, queue string, handle nats.MsgHandler) error {
	subscription, err := b.client.Conn.QueueSubscribe(subject, queue, handle)
	if err != nil {
		return fmt.Errorf("subscribe to %s: %w", subject, err)
	}
	context.AfterFunc(ctx, func() { _ = subscription.Unsubscribe() })
	return nil
}

// SendStatus publishes a status event.
func (b *Bus) SendStatus(serviceID string, response lbr.Response) error {
	return send(b.client, events.StatusSubject(serviceID), events.Status{Response: response})
}

// SubscribeStatuses handles every status event, one at a time, until ctx ends.
func (b *Bus) SubscribeStatuses(ctx context.Context, handle func(lbr.Response)) error {
	return b.subscribe(ctx, events.StatusPrefix+"*", "", func(msg *nats.Msg) {
		var status events.Status
		if events.Decode(msg.Data, &status) == nil {
			handle(status.Response)
		}
	})
}

// SendCommand publishes a command to the agents of a group.
func (b *Bus) SendCommand(group string, command events.Command) error {
	return send(b.client, events.CommandSubject(group, command.ServiceID), command)
}

// SendProbe publishes a probe to the agents of a group.
func (b *Bus) SendProbe(group string, probe events.Probe) error {
	return send(b.client, events.ProbeSubject(group, probe.Request), probe)
}

// CommandEntry is a command or a probe.
type CommandEntry struct {
	Command *events.Command
	Probe   *events.Probe
}

// WatchCommands reads a group's recent commands and probes, and then each new one.
func (b *Bus) WatchCommands(ctx context.Context, group string) (*jskv.Watcher[CommandEntry], error) {
	prefix := events.CommandsPrefix + events.Token(group) + "."
	return jskv.Watch(ctx, b.Commands, jskv.Filter{Match: prefix + ">"}, func(msg jskv.Message) (*CommandEntry, error) {
		switch kind, _, more := strings.Cut(strings.TrimPrefix(msg.Subject, prefix), "."); {
		case !more:
			if command := (&events.Command{}); b.client.DecodeOrSkip(msg, command) {
				return &CommandEntry{Command: command}, nil
			}
		case kind == probeToken:
			if probe := (&events.Probe{}); b.client.DecodeOrSkip(msg, probe) {
				return &CommandEntry{Probe: probe}, nil
			}
		}
		return nil, nil
	})
}

// SendProbeReport publishes an agent's answer to a probe.
func (b *Bus) SendProbeReport(report events.ProbeReport) error {
	return send(b.client, events.ReportSubject(report.Agent)+"."+probeToken, report)
}

// SendReport publishes an agent's report.
func (b *Bus) SendReport(report events.Report) error {
	return send(b.client, events.ReportSubject(report.Agent), report)
}

// SendJoin stores an agent's presence in the reports stream.
func (b *Bus) SendJoin(ctx context.Context, presence events.Presence) error {
	msg, err := b.client.Encode(events.ReportSubject(presence.Agent)+"."+joinToken, presence)
	if err == nil {
		_, err = b.client.Write(ctx, msg)
	}
	return err
}

// ReportEntry is a report on a command or on a probe, or an agent that has joined.
type ReportEntry struct {
	Report *events.Report
	Probe  *events.ProbeReport
	Joined *events.Presence
}

// WatchReports reads each report and join from now on.
func (b *Bus) WatchReports(ctx context.Context) (*jskv.Watcher[ReportEntry], error) {
	info, err := b.Reports.LeaderInfo(ctx)
	if err != nil {
		return nil, err
	}
	return jskv.Watch(ctx, b.Reports, jskv.Filter{From: info.State.LastSeq + 1}, func(msg jskv.Message) (*ReportEntry, error) {
		// The group and the agent come first.
		switch tokens := strings.Split(strings.TrimPrefix(msg.Subject, events.ReportsPrefix), "."); {
		case len(tokens) <= 2:
			if report := (&events.Report{}); b.client.DecodeOrSkip(msg, report) {
				return &ReportEntry{Report: report}, nil
			}
		case tokens[2] == joinToken:
			if joined := (&events.Presence{}); b.client.DecodeOrSkip(msg, joined) {
				return &ReportEntry{Joined: joined}, nil
			}
		case tokens[2] == probeToken:
			if report := (&events.ProbeReport{}); b.client.DecodeOrSkip(msg, report) {
				return &ReportEntry{Probe: report}, nil
			}
		}
		return nil, nil
	})
}
