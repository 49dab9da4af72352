package haproxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

var errNotLoaded = errors.New("HAProxy did not load its files")

// reach returns the master's processes as soon as it answers, which it does not
// in a reload. While it is silent, gone may end the wait with an error.
func (m master) reach(ctx context.Context, patience time.Duration, gone func() error) (running processes, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var failure error
	err = process.Await(ctx, func() (bool, error) {
		if running, err = m.processes(ctx); err == nil {
			return true, nil
		}
		// The deadline says less than the failure before it.
		if failure == nil || ctx.Err() == nil {
			failure = err
		}
		return false, gone()
	})
	if err != nil {
		return processes{}, failure
	}
	return running, nil
}

// awaitReload returns once a new worker alone takes connections.
// HAProxy's own answer to a reload says nothing, so the outcome is read from its processes.
func (m master) awaitReload(ctx context.Context, log *slog.Logger, before processes, timeout time.Duration, gone func() error) error {
	// HAProxy cannot be called back, so only its outcome counts.
	began := time.Now()
	ctx, cancel := context.WithTimeoutCause(context.WithoutCancel(ctx), timeout,
		fmt.Errorf("%w: HAProxy was told to reload, but after %v it had not replaced its worker", fileset.ErrUnsettled, timeout))
	defer cancel()
	err := process.Await(ctx, func() (bool, error) {
		now, err := m.processes(ctx)
		switch {
		case err != nil:
			return false, gone()
		case now.current != before.current:
			return m.handedOver(ctx, now, before.current), nil
		case now.reloads > before.reloads && now.failed > 0:
			return false, errNotLoaded
		}
		return false, nil
	})
	if err == nil {
		log.InfoContext(ctx, "reloaded haproxy", "took", time.Since(began).Round(time.Millisecond).String())
	}
	return err
}

// handedOver reports whether the current worker is at work, and the previous one has stopped listening.
func (m master) handedOver(ctx context.Context, running processes, previous int) bool {
	if _, err := m.info(ctx, running.current); err != nil {
		return false
	}
	if !slices.Contains(running.old, previous) {
		return true
	}
	state, err := m.info(ctx, previous)
	return err == nil && state.stopping
}

// loader is the [fileset.Proxy] that looks for a change in the worker that should have
// loaded it. A reload proves nothing if HAProxy reads other files than the agent writes.
type loader struct {
	host
	workers *workers
	// expected is for the next reload only, so not for one that takes the change back.
	expected expectation
}

func (l *loader) Reload(ctx context.Context) error {
	expected := l.expected
	l.expected = nil
	if err := l.host.Reload(ctx); err != nil {
		return err
	}
	if err := l.workers.confirm(context.WithoutCancel(ctx), expected.check); err != nil {
		return fmt.Errorf("%w: HAProxy reloaded, but %w", fileset.ErrUnsettled, err)
	}
	return nil
}

// expectation says of each server that a change concerns whether it must be there or gone.
type expectation map[placement]bool

// placement is a server at an endpoint.
type placement struct {
	id       serverID
	endpoint netip.AddrPort
}

// add expects a site to replace another. Either may be nil.
func (e expectation) add(previous, next *site) {
	for _, p := range previous.placements() {
		if _, known := e[p]; !known {
			e[p] = false
		}
	}
	for _, p := range next.placements() {
		e[p] = true
	}
}

func (e expectation) check(have serverTable) error {
	for p, wanted := range e {
		switch found := have[p.id.backend][p.id.name].endpoint == p.endpoint; {
		case wanted && !found:
			return fmt.Errorf("it lacks the server %s at %s, so it may not be reading the agent's files", p.id, p.endpoint)
		case found && !wanted:
			return fmt.Errorf("it still has the server %s at %s, so it may not be reading the agent's files", p.id, p.endpoint)
		}
	}
	return nil
}
