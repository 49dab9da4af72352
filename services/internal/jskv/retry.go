package jskv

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
	// CallTimeout is longer than a JetStream election, which stalls calls for up to 9 s.
	CallTimeout = 10 * time.Second
	// resendAfter is how long a call may go unanswered before it is sent again.
	resendAfter, resendBatchAfter = time.Second, 3 * time.Second
	// transientDelay is the delay after a transient error.
	transientDelay = 100 * time.Millisecond
)

// The server's error codes that the NATS library has no constant for.
const (
	codeNoPeers         = 10005
	codeNoLeader        = 10008
	codeNoResources     = 10023
	codeNoStorage       = 10047
	codeWrongSequence   = 10071
	codeNotClustered    = 10074
	codeNeedsMaxBytes   = 10113
	codeStreamOffline   = 10118
	codeAnotherInFlight = 10164
	codeTooManyBatches  = 10210
)

// ErrUnavailable means that a call had no definite answer within [CallTimeout].
var ErrUnavailable = errors.New("the store does not answer")

func hasCode(err error, codes ...jetstream.ErrorCode) bool {
	api, ok := errors.AsType[*jetstream.APIError](err)
	return ok && slices.Contains(codes, api.ErrorCode)
}

// IsOutOfStorage reports whether the server refused a call for lack of storage.
func IsOutOfStorage(err error) bool { return hasCode(err, codeNoStorage, codeNoResources) }

// WrapConflict adds [ErrConflict] to the server's refusal of a conditional write.
func WrapConflict(err error) error {
	if hasCode(err, codeWrongSequence, codeAnotherInFlight) {
		return fmt.Errorf("%w: %w", ErrConflict, err)
	}
	return err
}

func isTransient(err error) bool {
	return errors.Is(err, errNoQuorum) || errors.Is(err, jetstream.ErrNoStreamResponse) ||
		errors.Is(err, context.DeadlineExceeded) || errors.Is(err, nats.ErrTimeout) ||
		hasCode(err, codeNoLeader, codeStreamOffline, codeAnotherInFlight, codeTooManyBatches)
}

// Retry repeats a call until it has a definite answer, for up to CallTimeout.
//
// A cluster silently drops calls during an election. Earlier attempts stay
// open while later ones are sent, so a slow answer still counts.
func Retry[T any](ctx context.Context, call func(context.Context) (T, error)) (T, error) {
	return retryEvery(ctx, resendAfter, call)
}

func retryEvery[T any](ctx context.Context, every time.Duration, call func(context.Context) (T, error)) (none T, _ error) {
	type answer struct {
		value T
		err   error
	}
	trying, cancel := context.WithTimeout(ctx, CallTimeout)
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
			if !isTransient(a.err) {
				return a.value, a.err
			}
			cause = a.err
			again.Reset(transientDelay)
		case <-again.C:
			go attempt()
			again.Reset(every)
		case <-trying.Done():
			if ctx.Err() != nil {
				return none, ctx.Err()
			}
			return none, fmt.Errorf("%w: %w", ErrUnavailable, cause)
		}
	}
}
