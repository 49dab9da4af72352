package bus

import (
	"context"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/services/internal/jskv"
)

func TestASubmissionThatLooksLikeAControlMessageBlocksNoOther(t *testing.T) {
	t.Parallel()
	client, err := jskv.NewClient(natstest.Start(t).Connect(), "/test", "", 1, testenv.Log(t))
	if err != nil {
		t.Fatal(err)
	}
	b := New(client, func() string { return "test" })
	if err := client.OpenAll(t.Context()); err != nil {
		t.Fatal(err)
	}
	for _, msg := range []*nats.Msg{{Header: nats.Header{"Status": {"503"}}}, {Data: []byte("{}")}} {
		msg.Subject = events.SubmitSubject
		if _, err := client.Write(t.Context(), msg); err != nil {
			t.Fatal(err)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	taken := make(chan uint64, 2)
	_ = b.TakeSubmissions(ctx, func(_ context.Context, submission Submission) error {
		if taken <- submission.Sequence; len(taken) == cap(taken) {
			cancel()
		}
		return nil
	})
	if len(taken) != 2 || <-taken != 1 || <-taken != 2 {
		t.Error("the submissions were not both taken, in order")
	}
}
