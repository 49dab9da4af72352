package ingest

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/services/internal/bus"
	"github.com/ballast-lb/ballast/services/internal/quota"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// takeSubmission returns nil once a published message has been stored or rejected.
func (in *Ingest) takeSubmission(ctx context.Context, s *session, submission bus.Submission) error {
	parsed, err := parse.Request(submission.Data)
	if err != nil {
		in.meters.refused[unreadable].Inc()
		in.log.Warn("rejected a submission", "sequence", submission.Sequence, "cause", err)
		return s.reject(ctx, submission, "", err.Error())
	}
	receipt, err := s.admit(ctx, parsed)
	// The stream keeps this message, and those behind it, until there is room.
	for errors.Is(err, errFull) || errors.Is(err, quota.ErrFull) {
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
		receipt, err = s.admit(ctx, parsed)
	}
	switch {
	case err != nil || receipt.kinship == first:
		return err
	case receipt.kinship == different:
		// A FAILED status would pass for the end of the original.
		return s.reject(ctx, submission, receipt.holder.ID, alreadyEnqueued(receipt.holder.ID))
	default:
		return in.announceAgain(ctx, s, parsed.Request.Service.ID, receipt)
	}
}

// announceAgain answers the repeat of a finished request. An unfinished one's status is yet to come.
func (in *Ingest) announceAgain(ctx context.Context, s *session, serviceID string, receipt receipt) error {
	response, err := in.standing(ctx, s, receipt.holder)
	if err != nil || !response.State.Final() {
		return err
	}
	if response.Request = nil; receipt.kinship == repeatWithOtherRemovals {
		response = record.Warn(response, otherRemovals)
	}
	return s.Bus.SendStatus(serviceID, response)
}

func (s *session) reject(ctx context.Context, submission bus.Submission, requestID, reason string) error {
	const excerptBytes = 200
	return s.Bus.Reject(ctx, events.Rejection{
		Sequence:  submission.Sequence,
		RequestID: requestID,
		Reason:    reason,
		Excerpt:   strings.ToValidUTF8(string(submission.Data[:min(len(submission.Data), excerptBytes)]), "\uFFFD"),
	})
}
