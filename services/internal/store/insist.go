package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	// callTimeout outlasts a broker election, which stalls calls for up to 9 s.
	callTimeout = 10 * time.Second
	// repeatAfter is how long a call may go unanswered before it is sent again.
	repeatAfter = time.Second
	// repeatRefusedAfter is the pause after an answer that says "not now".
	repeatRefusedAfter = 100 * time.Millisecond
)

// The server's error codes that its client has no name for.
const (
	codeNoPeers         = 10005
	codeNoLeader        = 10008
	codeNoResources     = 10023
	codeNoStorage       = 10047
	codeWrongSequence   = 10071
	codeNotClustered    = 10074
	codeStreamOffline   = 10118
	codeAnotherInFlight = 10164
	codeTooManyBatches  = 10210
)

var errUnavailable = errors.New("the store does not answer")

func hasCode(err error, codes ...jetstream.ErrorCode) bool {
	api, ok := errors.AsType[*jetstream.APIError](err)
	return ok && slices.Contains(codes, api.ErrorCode)
}

func isPassing(err error) bool {
	return errors.Is(err, errNoQuorum) || errors.Is(err, jetstream.ErrNoStreamResponse) ||
		errors.Is(err, context.DeadlineExceeded) || errors.Is(err, nats.ErrTimeout) ||
		hasCode(err, codeNoLeader, codeStreamOffline, codeAnotherInFlight, codeTooManyBatches)
}

// insist repeats a call until it has a definite answer, for up to callTimeout.
//
// A cluster drops, without a word, what it is sent during an election. Earlier
// attempts stay open, so a store that is merely slow is not given up on.
func insist[T any](ctx context.Context, call func(context.Context) (T, error)) (T, error) {
	return insistEvery(ctx, repeatAfter, call)
}

func insistEvery[T any](ctx context.Context, every time.Duration, call func(context.Context) (T, error)) (none T, _ error) {
	type answer struct {
		value T
		err   error
	}
	trying, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	answers := make(chan answer)
	attempt := func() {
		value, err := call(trying)
		select {
		case answers <- answer{value, err}:
		case <-trying.Done():
		}
	}
	go attempt()
	again := time.NewTimer(every)
	defer again.Stop()
	for cause := context.DeadlineExceeded; ; {
		select {
		case a := <-answers:
			if !isPassing(a.err) {
				return a.value, a.err
			}
			cause = a.err
			again.Reset(repeatRefusedAfter)
		case <-again.C:
			go attempt()
			again.Reset(every)
		case <-trying.Done():
			if ctx.Err() != nil {
				return none, ctx.Err()
			}
			return none, fmt.Errorf("%w: %w", errUnavailable, cause)
		}
	}
}

func sleep(ctx context.Context, pause time.Duration) error {
	select {
	case <-time.After(pause):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
