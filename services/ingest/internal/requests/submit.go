package requests

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// duplicateKind is how a request compares with a stored one that has its id.
type duplicateKind int

const (
	notDuplicate duplicateKind = iota
	exactRepeat
	// repeatWithOtherRemovals is answered as a repeat, because FAILED would make Singularity kill the live tasks.
	repeatWithOtherRemovals
	conflicting
)

// Submit stores a request, whose body had this many bytes, and returns its status. An invalid
// request is stored too, as refused. After a timeout, the write is retried in the background.
func (svc *Service) Submit(caller Caller, parsed parse.Parsed, bytes int) (Result, error) {
	return rejectConflict(svc.writer.do(write{
		caller: caller, requestID: parsed.Request.ID, serviceID: parsed.Request.Service.ID, queue: parsed.Request.Service.ID, bytes: bytes,
		attempt: func(ctx context.Context, s *store.Store, sender lbr.Sender) (Result, error) {
			return svc.submit(ctx, s, sender, parsed)
		},
	}))
}

// SubmitOnce is [Service.Submit] with one attempt, for a caller that keeps the request until it is stored.
func (svc *Service) SubmitOnce(ctx context.Context, s *store.Store, sender lbr.Sender, parsed parse.Parsed) (Result, error) {
	return rejectConflict(svc.submit(ctx, s, sender, parsed))
}

func rejectConflict(result Result, err error) (Result, error) {
	if err == nil && result.duplicate == conflicting {
		return Result{}, IDTakenError{result.response.RequestID}
	}
	return result, err
}

func (svc *Service) submit(ctx context.Context, s *store.Store, sender lbr.Sender, parsed parse.Parsed) (Result, error) {
	request, _, err := prepare(ctx, s, sender, parsed)
	if err != nil {
		return Result{}, err
	}
	stored, created, err := svc.enqueue(ctx, s, request)
	if errors.Is(err, jskv.ErrTooLarge) && parsed.Refusal == nil {
		parsed.Refuse("its size: it is " + err.Error())
		stored, created, err = svc.enqueue(ctx, s, recordOf(sender, parsed))
	}
	id, service := slog.String("request", request.ID), slog.String("service", request.ServiceID)
	switch {
	case err != nil:
		return Result{}, err
	case created && stored.Settled != nil:
		// The worker logs it, as it does every stored request that has ended.
		svc.metrics.refused[invalid].Inc()
		return Result{response: *stored.Settled}, nil
	case created:
		svc.metrics.accepted.Inc()
		svc.log.LogAttrs(ctx, slog.LevelDebug, "request accepted", id, service)
		return Result{response: queued(stored)}, nil
	}
	duplicate := classifyDuplicate(parsed, stored)
	if duplicate == conflicting {
		svc.metrics.refused[idTaken].Inc()
		svc.log.LogAttrs(ctx, slog.LevelWarn, "refused a request whose id is taken", id, service)
		return Result{response: lbr.Response{RequestID: stored.ID}, duplicate: duplicate}, nil
	}
	result, err := svc.resultOf(ctx, s, stored)
	result.duplicate = duplicate
	if err == nil && duplicate == repeatWithOtherRemovals {
		result.ignored = svc.noteIgnored(ctx, s, stored, &parsed.Request, result.ignored)
	}
	return result, err
}

// enqueue stores a request unless its id is taken, and returns the request that has the id.
func (svc *Service) enqueue(ctx context.Context, s *store.Store, request record.Request) (stored record.Request, created bool, err error) {
	backlog := svc.backlog.Load()
	full, err := backlog.full(ctx, s.Requests.Checkpoint)
	if err != nil {
		return stored, false, err
	}
	if full {
		// A repeat or a cancel of a stored request must still work.
		stored, err = s.Requests.Get(ctx, request.ID)
		if errors.Is(err, jskv.ErrNotFound) {
			err = ErrQueueFull
		}
		return stored, false, err
	}
	if stored, created, err = s.Requests.Enqueue(ctx, request); err == nil {
		backlog.advance(stored.Sequence)
	}
	return stored, created, err
}

func recordOf(sender lbr.Sender, parsed parse.Parsed) record.Request {
	stored := record.Request{ID: parsed.Request.ID, ServiceID: parsed.Request.Service.ID, Sender: sender}
	if refusal := parsed.Refusal; refusal != nil {
		stored.Settled = record.Settle(time.Now(), stored.ID, refusal.Phase, refusal.Reason, parsed.Warnings)
		stored.Settled.Sender, stored.Digest = sender, refusal.Digest
	} else {
		stored.Body, stored.Warnings = &parsed.Request, parsed.Warnings
		stored.Routes, stored.IfDefinition = parsed.Routes, parsed.IfDefinition
	}
	return stored
}

func classifyDuplicate(parsed parse.Parsed, stored record.Request) duplicateKind {
	original := cmp.Or(stored.Received, stored.Body)
	refused, queued := parsed.Refusal != nil, original != nil
	switch {
	case queued && !slices.Equal(stored.Routes, parsed.Routes):
		return conflicting
	case !queued && stored.Settled.State == lbr.Canceled,
		!queued && parsed.Repeats(stored.Digest),
		queued && !refused && parse.Same(original, &parsed.Request):
		return exactRepeat
	case queued && !refused && parse.SameButForRemovals(original, &parsed.Request):
		return repeatWithOtherRemovals
	default:
		return conflicting
	}
}

// ErrQueueFull means that there are too many unfinished requests to accept another.
var ErrQueueFull = fmt.Errorf("the queue is full, with %d unfinished requests; is a worker running?", limit.Unfinished)

// backlog limits the number of unfinished requests. It counts each write since the worker's
// checkpoint as a request, and reads the checkpoint again only when that estimate reaches the limit.
type backlog struct {
	mu         sync.Mutex
	checkpoint record.Checkpoint
	latest     uint64
}

// advance records the sequence of a stored request.
func (b *backlog) advance(sequence uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.latest = max(b.latest, sequence)
}

func (b *backlog) full(ctx context.Context, read func(context.Context) (record.Checkpoint, error)) (bool, error) {
	if !b.atLimit(record.Checkpoint{}) {
		return false, nil
	}
	checkpoint, err := read(ctx)
	return b.atLimit(checkpoint), err
}

func (b *backlog) atLimit(newer record.Checkpoint) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if newer.ReadThrough > b.checkpoint.ReadThrough {
		b.checkpoint = newer
	}
	unread := b.latest - min(b.latest, b.checkpoint.ReadThrough)
	return b.checkpoint.Unfinished+unread >= limit.Unfinished
}
