package store

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
)

func TestAFeedReadsMoreThanAServerWillBuffer(t *testing.T) {
	t.Parallel()
	const messages, payload = 200, 16 << 10
	small, err := server.NewServer(&server.Options{
		DontListen: true, JetStream: true, StoreDir: t.TempDir(), NoSigs: true, MaxPayload: payload, MaxPending: 32 * payload,
	})
	if err != nil {
		t.Fatal(err)
	}
	small.Start()
	t.Cleanup(func() { small.Shutdown(); small.WaitForShutdown() })
	small.ReadyForConnections(testenv.Patience)
	conn, err := nats.Connect("", nats.InProcessServer(small), nats.NoReconnect())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	s, err := Open(t.Context(), Options{Conn: conn, Service: "test", Log: testenv.Log(t)})
	if err != nil {
		t.Fatal(err)
	}
	s.pullBytes = 24 * payload
	for i := range messages {
		if _, err := s.js.Publish(t.Context(), fmt.Sprint(s.weights.prefix, i), make([]byte, payload)); err != nil {
			t.Fatal(err)
		}
	}

	read := 0
	feed, err := follow(t.Context(), s, s.weights, startingAt(1), func(_ jetstream.Msg, sequence uint64) (*uint64, error) { return &sequence, nil })
	if err == nil {
		err = feed.CatchUp(t.Context(), func(uint64) { read++ })
	}
	if err != nil || read != messages {
		t.Errorf("read %d of %d messages (%v)", read, messages, err)
	}
}

func TestSessionsEndWithAConnectionThatIsClosedForGood(t *testing.T) {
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

func TestASubmissionThatLooksLikeAServersNoticeHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	s, err := Open(t.Context(), Options{Conn: natstest.Start(t).Connect(), Service: "test", Log: testenv.Log(t)})
	if err != nil {
		t.Fatal(err)
	}
	for _, msg := range []*nats.Msg{{Header: nats.Header{"Status": {"503"}}}, {Data: []byte("{}")}} {
		msg.Subject = events.SubmitSubject
		if _, err := s.write(t.Context(), msg); err != nil {
			t.Fatal(err)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	taken := make(chan uint64, 2)
	_ = s.TakeSubmissions(ctx, func(_ context.Context, submission Submission) error {
		if taken <- submission.Sequence; len(taken) == cap(taken) {
			cancel()
		}
		return nil
	})
	if len(taken) != 2 || <-taken != 1 || <-taken != 2 {
		t.Error("the submissions were not both taken, in order")
	}
}
