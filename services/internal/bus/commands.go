package bus

import (
	"context"
	"strings"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/jskv"
)

// joinSuffix ends the subject of a join in the reports stream.
const joinSuffix = ".join"

// SendCommand publishes a command to the agents of a group.
func (b *Bus) SendCommand(group string, command events.Command) error {
	return send(b.client, events.CommandSubject(group, command.ServiceID), command)
}

// WatchCommands reads a group's recent commands, and then each new one.
func (b *Bus) WatchCommands(ctx context.Context, group string) (*jskv.Watcher[events.Command], error) {
	filter := jskv.Filter{Match: events.CommandsPrefix + events.Token(group) + ".*"}
	return jskv.Watch(ctx, b.Commands, filter, func(msg jskv.Message) (*events.Command, error) {
		if command := (&events.Command{}); b.client.DecodeOrSkip(msg, command) {
			return command, nil
		}
		return nil, nil
	})
}

// SendReport publishes an agent's report.
func (b *Bus) SendReport(report events.Report) error {
	return send(b.client, events.ReportSubject(report.Agent), report)
}

// SendJoin stores an agent's presence in the reports stream.
func (b *Bus) SendJoin(ctx context.Context, presence events.Presence) error {
	msg, err := b.client.Encode(events.ReportSubject(presence.Agent)+joinSuffix, presence)
	if err == nil {
		_, err = b.client.Write(ctx, msg)
	}
	return err
}

// ReportEntry is a report, or an agent that has joined.
type ReportEntry struct {
	Report *events.Report
	Joined *events.Presence
}

// WatchReports reads each report and join from now on.
func (b *Bus) WatchReports(ctx context.Context) (*jskv.Watcher[ReportEntry], error) {
	info, err := b.reports.LeaderInfo(ctx)
	if err != nil {
		return nil, err
	}
	return jskv.Watch(ctx, b.reports, jskv.Filter{From: info.State.LastSeq + 1}, func(msg jskv.Message) (*ReportEntry, error) {
		if strings.HasSuffix(msg.Subject, joinSuffix) {
			if joined := (&events.Presence{}); b.client.DecodeOrSkip(msg, joined) {
				return &ReportEntry{Joined: joined}, nil
			}
		} else if report := (&events.Report{}); b.client.DecodeOrSkip(msg, report) {
			return &ReportEntry{Report: report}, nil
		}
		return nil, nil
	})
}
