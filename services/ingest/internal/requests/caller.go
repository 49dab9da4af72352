package requests

import (
	"context"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// Caller is who asks for a write.
type Caller struct {
	Sender lbr.Sender
	// Verify is set in place of Sender if only the store can tell whether the caller's key is valid, and
	// it has not answered. It returns the sender, a [DeniedError], or why the store could not be read.
	Verify func(context.Context, *store.Store) (lbr.Sender, error)
}

func (c Caller) identify(ctx context.Context, s *store.Store) (lbr.Sender, error) {
	if c.Verify == nil {
		return c.Sender, nil
	}
	return c.Verify(ctx, s)
}

// DeniedError means that the caller's key is not valid.
type DeniedError struct{}

func (DeniedError) Error() string {
	return "this call needs a valid key, as ?authkey= or as a bearer token"
}
