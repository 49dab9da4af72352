package store

import (
	"context"
	"errors"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
)

func TestSessionsEndWithAConnectionThatIsClosedPermanently(t *testing.T) {
	t.Parallel()
	conn := natstest.Start(t).Connect()
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	err := Sessions(ctx, Options{Conn: conn, Service: "test", Log: testenv.Log(t)}, func(ctx context.Context, _ *Store) error {
		conn.Close()
		<-ctx.Done()
		return ctx.Err()
	})
	if !errors.Is(err, nats.ErrConnectionClosed) {
		t.Errorf("got %v", err)
	}
}
