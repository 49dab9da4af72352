package docker

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"syscall"
	"time"

	"github.com/ballast-lb/ballast/cmd/ballast/internal/cli"
	"github.com/ballast-lb/ballast/cmd/ballast/internal/docker/membership"
	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/internal/request/code"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const (
	// pollInterval bounds how long a change that others make to a service goes unseen.
	pollInterval = 5 * time.Second
	// ballastTimeout is well above the time within which Ballast answers, even if its store does not.
	ballastTimeout = 5 * time.Second
	// idleTime outlasts the 30 s for which Ballast may still store a request that it answered with an error.
	idleTime = time.Minute
)

// feed keeps one service's upstreams in line with the host's containers.
type feed struct {
	source  *Source
	id      string
	log     *slog.Logger
	decider *membership.Service
	told    []membership.Notice

	changed, routesFreed chan struct{}
	// results carries what dials and requests have to tell the decider, to the one goroutine that uses it.
	results chan func()
}

func newFeed(source *Source, id string) *feed {
	return &feed{
		source: source, id: id, log: source.log.With("service", id),
		decider: membership.NewService(id, func() string { return cli.NewRequestID("docker") }),
		changed: make(chan struct{}, 1), routesFreed: make(chan struct{}, 1), results: make(chan func()),
	}
}

// run returns when ctx ends, or the host has long had no part in the service.
func (f *feed) run(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	retries, lastBusy := newRetries(), time.Now()
	for delay := pollInterval; f.await(ctx, delay); {
		decision, err := f.step(ctx)
		f.source.problems.report(ctx, "update the service "+f.id, err)
		if err != nil {
			delay, lastBusy = retries.Next(), time.Now()
			continue
		}
		retries.Reset()
		switch delay = pollInterval; {
		case decision.Request != nil:
			delay = 0
		case !decision.Wake.IsZero():
			delay = min(delay, time.Until(decision.Wake))
		}
		if !decision.Idle {
			lastBusy = time.Now()
		} else if time.Since(lastBusy) > idleTime && f.retire() {
			return
		}
	}
}

// await returns once something has happened or the delay is over, and reports whether to go on.
func (f *feed) await(ctx context.Context, delay time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(delay):
	case <-f.changed:
	case <-f.routesFreed:
		f.decider.RoutesFreed()
	case apply := <-f.results:
		apply()
	}
	for {
		select {
		case apply := <-f.results:
			apply()
		default:
			return ctx.Err() == nil
		}
	}
}

// retire reports whether the feed has been dropped, which it is unless it has just been woken.
func (f *feed) retire() (dropped bool) {
	f.source.locked(func() {
		if dropped = len(f.changed) == 0; dropped {
			delete(f.source.feeds, f.id)
		}
	})
	return dropped
}

// step reads the service afresh each time, because other hosts and operators change it too.
func (f *feed) step(ctx context.Context) (membership.Decision, error) {
	reading, cancel := context.WithTimeout(ctx, ballastTimeout)
	defer cancel()
	state, tag, err := f.source.api.Service(reading, f.id)
	if err != nil {
		return membership.Decision{}, err
	}
	var view membership.View
	f.source.locked(func() { view = f.source.host.View(time.Now(), f.id) })
	decision := f.decider.Decide(time.Now(), view, membership.Stored{ServiceState: state, Tag: tag})
	tell(f.log, decision.Notices, f.told)
	f.told = decision.Notices
	for _, dial := range decision.Dials {
		f.inBackground(ctx, func() func() {
			refused := refuses(ctx, dial.Address)
			return func() { f.decider.Dialed(time.Now(), dial, refused) }
		})
	}
	if decision.Request != nil {
		if err := f.send(ctx, decision.Request); err != nil {
			return decision, err
		}
	}
	f.source.locked(func() {
		if f.source.host.SetClaim(f.id, decision.Claim) || decision.Request != nil && decision.Request.Empties {
			for _, other := range f.source.feeds {
				signal(other.routesFreed)
			}
		}
	})
	return decision, nil
}

// inBackground runs work, and then what it returns in the feed's own goroutine.
func (f *feed) inBackground(ctx context.Context, work func() (apply func())) {
	f.source.running.Go(func() {
		select {
		case f.results <- work():
		case <-ctx.Done():
		}
	})
}

// send waits only until the request is stored, which fixes its place among the service's requests.
// A request that was not answered is not repeated, since the containers may have changed by then.
func (f *feed) send(ctx context.Context, request *membership.Request) error {
	sending, cancel := context.WithTimeout(ctx, ballastTimeout)
	defer cancel()
	if err := f.source.api.Submit(sending, request.Request, request.Condition); err != nil {
		f.decider.Lost(request)
		return err
	}
	log := f.log.With("request", request.ID)
	if request.ReplaceServiceID != "" {
		log = log.With("replaces", request.ReplaceServiceID)
	}
	level := slog.LevelInfo
	if request.Repeated {
		level = slog.LevelDebug
	}
	log.Log(ctx, level, "sent a request", "add", plan.Addresses(request.AddUpstreams), "remove", plan.Addresses(request.RemoveUpstreams), "reason", request.Reason)
	f.inBackground(ctx, func() func() {
		response, err := f.awaitEnd(ctx, request.ID, log, level)
		if err != nil {
			// The pause keeps an unfinished request from being sent again and again.
			_ = backoff.Sleep(ctx, time.Second)
			return func() { f.decider.Lost(request) }
		}
		return func() { f.decider.Ended(time.Now(), request, response) }
	})
	return nil
}

// awaitEnd returns a request's final response. It logs what a slow one waits for, and the warnings of a SUCCESS.
func (f *feed) awaitEnd(ctx context.Context, id string, log *slog.Logger, level slog.Level) (lbr.Response, error) {
	response, err := f.source.api.Await(ctx, id)
	if err == nil && !response.State.Final() {
		log.Log(ctx, level, "a request has not ended yet", "why", response.Message)
	}
	for err == nil && !response.State.Final() {
		response, err = f.source.api.Await(ctx, id)
	}
	for _, warning := range response.Warnings {
		if response.State == lbr.Success && !code.DefinitionIgnored.In(warning) {
			log.Warn("a request has a warning", "warning", warning)
		}
	}
	return response, err
}

// refuses reports whether nothing listens at an address yet. It says no if it cannot tell, as from another network.
func refuses(ctx context.Context, address string) bool {
	dialer := net.Dialer{Timeout: 500 * time.Millisecond}
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, syscall.ECONNRESET)
	}
	defer conn.Close()
	// Docker's proxy for a published port accepts every connection, and closes it if the container refuses.
	_ = conn.SetReadDeadline(time.Now().Add(100 * time.Millisecond))
	_, err = conn.Read(make([]byte, 1))
	return errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)
}
