package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// plansSubject takes a request that is not to be stored, and is answered by the worker that leads.
const plansSubject = "ballast.plans"

// Plan asks what a request would do. With no worker leading, the error is [ErrNotFound].
func (s *Store) Plan(ctx context.Context, request record.Request) (answer plan.Plan, err error) {
	query, err := s.message(plansSubject, request)
	if err != nil {
		return answer, err
	}
	reply, err := s.conn.RequestMsgWithContext(ctx, query)
	if errors.Is(err, nats.ErrNoResponders) {
		return answer, ErrNotFound
	} else if err != nil {
		return answer, err
	}
	return answer, decode(plansSubject, reply.Data, &answer)
}

// ServePlans answers each call of [Store.Plan], one at a time, until ctx ends.
func (s *Store) ServePlans(ctx context.Context, preview func(context.Context, record.Request) (plan.Plan, error)) error {
	return s.subscribe(ctx, plansSubject, "", func(msg *nats.Msg) {
		var request record.Request
		if events.Decode(msg.Data, &request) != nil || request.Body == nil {
			return
		}
		answer, err := preview(ctx, request)
		if err == nil {
			err = s.send(msg.Reply, answer)
		}
		if errors.Is(err, ErrTooLarge) {
			answer.Changes = nil
			answer.Warnings = append(answer.Warnings, fmt.Sprintf("the changes are left out, since they are %v", err))
			err = s.send(msg.Reply, answer)
		}
		if err != nil && ctx.Err() == nil {
			s.log.Warn("cannot answer a plan", "request", request.ID, "service", request.ServiceID, "cause", err)
		}
	})
}
