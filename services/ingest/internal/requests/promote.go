package requests

import (
	"context"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// Promote asks the worker to skip the rest of a request's rollout, and returns the request's status.
// A request that is queued or at its health check will skip all of it.
func (svc *Service) Promote(ctx context.Context, id string) (Result, error) {
	result, err := svc.Status(ctx, id)
	if err != nil || result.response.State != lbr.Waiting {
		return result, err
	}
	return session.Use(ctx, svc.sessions, session.AnswerTimeout, func(ctx context.Context, s *store.Store) (Result, error) {
		return result, s.Requests.Promote(ctx, id)
	})
}
