package natsapi

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/requests"
	"github.com/ballast-lb/ballast/services/internal/bus"
	"github.com/ballast-lb/ballast/services/internal/quota"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// ServeSubmissions takes the requests that are published to the submit subject, until ctx ends or the store fails.
func (a *API) ServeSubmissions(ctx context.Context, s *store.Store) error {
	return s.Bus.TakeSubmissions(ctx, func(ctx context.Context, submission bus.Submission) error { return a.take(ctx, s, submission) })
}

// take returns nil once the submission has been stored or rejected.
func (a *API) take(ctx context.Context, s *store.Store, submission bus.Submission) error {
	parsed, err := parse.Request(submission.Data)
	if err != nil {
		a.Requests.CountUnreadable()
		a.Log.Warn("rejected a submission", "sequence", submission.Sequence, "cause", err)
		return s.Bus.Reject(ctx, rejection(submission, "", err))
	}
	sender := lbr.Sender{Via: lbr.ViaNATSSubmit}
	result, err := a.Requests.SubmitOnce(ctx, s, sender, parsed)
	// The stream keeps this message, and the later ones, until there is space.
	for errors.Is(err, requests.ErrQueueFull) || errors.Is(err, quota.ErrFull) {
		_ = backoff.Sleep(ctx, time.Second)
		result, err = a.Requests.SubmitOnce(ctx, s, sender, parsed)
	}
	if taken, ok := errors.AsType[requests.IDTakenError](err); ok {
		// A FAILED status would look like the result of the original.
		return s.Bus.Reject(ctx, rejection(submission, taken.ID, err))
	}
	response := result.Response()
	if err != nil || !result.IsRepeat() || !response.State.Final() {
		return err
	}
	// The request has already finished, so no other status will come for this repeat.
	response.Request = nil
	return s.Bus.SendStatus(parsed.Request.Service.ID, response)
}

func rejection(submission bus.Submission, requestID string, cause error) events.Rejection {
	const excerptBytes = 200
	return events.Rejection{
		Sequence: submission.Sequence, RequestID: requestID, Reason: cause.Error(),
		Excerpt: strings.ToValidUTF8(string(submission.Data[:min(len(submission.Data), excerptBytes)]), "\uFFFD"),
	}
}
