package bus

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// plansSubject takes a request for a dry run. The leading worker answers it.
const plansSubject = "ballast.plans"

// statusesSubject takes each [events.StatusesQuery].
const statusesSubject = "ballast.statuses"

// ErrNoResponders means that no process serves a query.
var ErrNoResponders = nats.ErrNoResponders

func (b *Bus) query(ctx context.Context, subject string, question, answer events.Payload) error {
	msg, err := b.client.Encode(subject, question)
	if err != nil {
		return err
	}
	reply, err := b.client.Conn.RequestMsgWithContext(ctx, msg)
	if err != nil {
		return err
	}
	return jskv.Message{Subject: subject, Data: reply.Data}.Decode(answer)
}

// Files asks one agent of a group what it has rendered for a service. With no agent, it returns [ErrNoResponders].
func (b *Bus) Files(ctx context.Context, group, serviceID string) ([]events.File, error) {
	var answer events.Files
	err := b.query(ctx, events.FilesSubject(group), events.FilesQuery{ServiceID: serviceID}, &answer)
	if err == nil && answer.Error != "" {
		err = errors.New(answer.Error)
	}
	return answer.Files, err
}

// ServeFiles answers a group's calls of [Bus.Files], until ctx ends.
func (b *Bus) ServeFiles(ctx context.Context, group string, files func(serviceID string) []events.File) error {
	return b.subscribe(ctx, events.FilesSubject(group), "agents", func(msg *nats.Msg) {
		var query events.FilesQuery
		err := events.Decode(msg.Data, &query)
		if err == nil {
			err = send(b.client, msg.Reply, events.Files{Files: files(query.ServiceID)})
		}
		if err != nil {
			_ = send(b.client, msg.Reply, events.Files{Files: []events.File{}, Error: err.Error()}) // If this fails, the query times out.
		}
	})
}

// Plan asks what a request would do. With no leading worker, it returns [ErrNoResponders].
func (b *Bus) Plan(ctx context.Context, request record.Request) (answer plan.Plan, err error) {
	err = b.query(ctx, plansSubject, request, &answer)
	return answer, err
}

// ServePlans answers each call of [Bus.Plan], one at a time, until ctx ends.
func (b *Bus) ServePlans(ctx context.Context, preview func(context.Context, record.Request) (plan.Plan, error)) error {
	return b.subscribe(ctx, plansSubject, "", func(msg *nats.Msg) {
		var request record.Request
		if events.Decode(msg.Data, &request) != nil || request.Body == nil {
			return
		}
		answer, err := preview(ctx, request)
		if err == nil {
			err = send(b.client, msg.Reply, answer)
		}
		if errors.Is(err, jskv.ErrTooLarge) {
			answer.Changes = nil
			answer.Warnings = append(answer.Warnings, fmt.Sprintf("the changes are left out, since they are %v", err))
			err = send(b.client, msg.Reply, answer)
		}
		if err != nil && ctx.Err() == nil {
			b.client.Log.Warn("cannot answer a plan", "request", request.ID, "service", request.ServiceID, "cause", err)
		}
	})
}

// AskForStatuses has the leading worker, if there is one, publish the status of each unfinished request again.
func (b *Bus) AskForStatuses() error { return send(b.client, statusesSubject, events.StatusesQuery{}) }

// ServeStatuses calls repeat for each call of [Bus.AskForStatuses], until ctx ends.
func (b *Bus) ServeStatuses(ctx context.Context, repeat func()) error {
	return b.subscribe(ctx, statusesSubject, "", func(*nats.Msg) { repeat() })
}
