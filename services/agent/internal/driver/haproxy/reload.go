package haproxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

var errNotLoaded = errors.New("HAProxy did not load its files")

// settled returns the master's processes, unless a reload is under way. Up to 3.0 the master is then silent. Later ones
// list the new worker as the current one while it loads its files, which may yet fail.
func (m master) settled(ctx context.Context) (processes, error) {
	running, err := m.processes(ctx)
	if err != nil {
		return processes{}, err
	}
	// A worker that hangs is no reason to wait, because a reload replaces it.
	if _, err := m.info(ctx, running.current); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		return processes{}, err
	}
	return running, nil
}

// awaitProcesses returns the master's processes as soon as no reload is under way. Until then, an error from gone ends
// the wait.
func (m master) awaitProcesses(ctx context.Context, timeout time.Duration, gone func() error) (running processes, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var failure error
	err = process.Await(ctx, func() (bool, error) {
		running, err = m.settled(ctx)
		if err == nil {
			return true, nil
		}
		// Once may be a reload that ended between two questions.
		if errors.Is(err, errNoneServes) && errors.Is(failure, errNoneServes) {
			return false, err
		}
		// Keep the last error from before the deadline, which is more useful.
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

// awaitReload returns once only a new worker accepts connections. HAProxy's reply to a reload has no result, so the
// result is read from its processes.
func (m master) awaitReload(ctx context.Context, log *slog.Logger, before processes, timeout time.Duration, gone func() error) error {
	// A reload cannot be cancelled, so wait for its result even if ctx ends.
	began := time.Now()
	ctx, cancel := context.WithTimeoutCause(context.WithoutCancel(ctx), timeout,
		fmt.Errorf("%w: HAProxy was told to reload, but after %v it had not replaced its worker", fileset.ErrReloadUncertain, timeout))
	defer cancel()
	err := process.Await(ctx, func() (bool, error) {
		now, err := m.processes(ctx)
		switch {
		case err != nil:
			return false, gone()
		case now.current != before.current:
			return m.tookOver(ctx, now, before.current), nil
		case now.reloads > before.reloads && now.failed:
			return false, errNotLoaded
		}
		return false, nil
	})
	if err == nil {
		log.InfoContext(ctx, "reloaded haproxy", "took", time.Since(began).Round(time.Millisecond).String())
	}
	return err
}

// tookOver reports whether the current worker answers, and the previous one has stopped listening.
func (m master) tookOver(ctx context.Context, running processes, previous int) bool {
	if _, err := m.info(ctx, running.current); err != nil {
		return false
	}
	if !slices.Contains(running.old, previous) {
		return true
	}
	state, err := m.info(ctx, previous)
	return err == nil && state.stopping
}

// confirmer is an instance whose Reload also confirms that the new worker has the changed servers.
// A reload alone proves nothing, because HAProxy may read other files than the agent writes.
type confirmer struct {
	instance
	workers *workers
	// expected applies only to the next reload, and not to a reload that undoes the change.
	expected expectation
	// diverged is set while the worker may have part of a runtime change that failed, or has died unreplaced.
	diverged bool
}

func (c *confirmer) NeedsRestart() bool { return c.diverged || c.instance.NeedsRestart() }

func (c *confirmer) Reload(ctx context.Context) error {
	expected := c.expected
	c.expected = nil
	if err := c.instance.Reload(ctx); err != nil {
		return err
	}
	if err := c.workers.confirm(context.WithoutCancel(ctx), expected.check); err != nil {
		return fmt.Errorf("%w: HAProxy reloaded, but %w", fileset.ErrReloadUncertain, err)
	}
	return nil
}

// expectation holds, for each server in a change, whether it must be present or absent.
type expectation map[placement]bool

// placement is a server at an endpoint.
type placement struct {
	id       serverID
	endpoint netip.AddrPort
}

// add expects next to replace previous. Either may be nil.
func (e expectation) add(previous, next *renderedService) {
	for _, p := range previous.placements() {
		if _, known := e[p]; !known {
			e[p] = false
		}
	}
	for _, p := range next.placements() {
		e[p] = true
	}
}

// excuse lets a service's removed servers stay, since a file that the agent had taken over has them too.
func (e expectation) excuse(previous *renderedService) {
	for _, p := range previous.placements() {
		if !e[p] {
			delete(e, p)
		}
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
