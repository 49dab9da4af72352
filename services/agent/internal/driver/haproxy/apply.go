package haproxy

import (
	"context"
	"errors"
	"fmt"
	"maps"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
)

// Load implements [filedriver.Hooks]. It uses the runtime API where possible, and otherwise reloads.
func (d *Driver) Load(ctx context.Context, changed renderedServices, flags driver.Change) error {
	flags.ForceReload = flags.ForceReload || d.haproxy.NeedsRestart()
	if flags.ForceReload || d.Set.Stale() || !d.onlyServersChange(changed) {
		return d.reload(ctx, changed, flags)
	}
	// The shipped backend is valid with any servers, and a check would read every service's files.
	skipCheck := flags.SkipCheck || !d.Baragon.HasTemplates()
	err := d.Set.ApplyDirectly(ctx, d.serviceFiles(changed), skipCheck, func() error { return d.setServers(ctx, changed) })
	if err == nil {
		return nil
	}
	// The check may have failed on a file that was edited by hand. A reload repairs such files first.
	if refusal, ok := errors.AsType[*driver.Error](err); ok && refusal.Step == driver.StepReload {
		d.Log.WarnContext(ctx, "haproxy refused a change through its runtime API; reloading", "cause", refusal.Err)
	}
	flags.ForceReload = true
	return d.reload(ctx, changed, flags)
}

// onlyServersChange reports whether a change alters nothing but servers that the runtime API can change.
func (d *Driver) onlyServersChange(changed renderedServices) bool {
	for id, s := range changed {
		previous := d.Services[id]
		if s == nil || previous == nil || !previous.layout.canBecome(s.layout) || !sameRouting(previous, s) {
			return false
		}
	}
	return true
}

func sameRouting(a, b *renderedService) bool {
	set := func(routes []driver.Route) map[driver.Route]bool {
		all := make(map[driver.Route]bool, len(routes))
		for _, route := range routes {
			all[route] = true
		}
		return all
	}
	return maps.Equal(set(a.Spec.Routes), set(b.Spec.Routes)) &&
		a.options.StripPrefix == b.options.StripPrefix && a.options.WholeSegments == b.options.WholeSegments
}

// setServers makes a change in the current worker. If that fails, it undoes the change. If that fails too, it sets
// diverged.
func (d *Driver) setServers(ctx context.Context, changed renderedServices) error {
	var forward, undo []transition
	for id, s := range changed {
		if previous := d.Services[id]; !s.sameFiles(previous) {
			for _, t := range transitions(previous.layout, s.layout) {
				t.restartsTurns = d.isShipped() && (previous.hasStaticWeights() || s.hasStaticWeights())
				forward = append(forward, t)
			}
			undo = append(undo, transitions(s.layout, previous.layout)...)
		}
	}
	if len(forward) == 0 {
		return nil
	}
	ctx = context.WithoutCancel(ctx)
	err := d.workers.setServers(ctx, forward)
	if err != nil {
		d.haproxy.diverged = d.workers.setServers(ctx, undo) != nil
	}
	return err
}

func (d *Driver) reload(ctx context.Context, changed renderedServices, flags driver.Change) error {
	if !flags.SkipReload {
		// A master that does not answer is no error, because the reload may have to start a new one.
		running, _ := d.workers.master.processes(ctx)
		if len(running.old) >= d.maxOldWorkers {
			err := fmt.Errorf("HAProxy has %d old workers with calls still open, and its master cannot list many more", len(running.old))
			return &driver.Error{Step: driver.StepReload, Err: err}
		}
		// The masters of 3.3.0 and 3.4.0 crash on a line that they cannot split into words, which a user's template may give.
		if d.Baragon.HasTemplates() && running.version.atLeast(version{3, 3}) {
			flags.SkipCheck = false
		}
	}
	// While changes wait for a reload, the files do not show which ports HAProxy holds.
	if !d.Set.Stale() {
		if err := checkPorts(d.Services, changed); err != nil {
			return err
		}
	}
	edit := d.Edit(changed)
	for _, id := range d.Set.PutsBack(flags) {
		d.haproxy.expected.excuse(d.Services[id])
	}
	err := d.Set.Apply(ctx, edit, flags)
	d.haproxy.expected = nil
	if d.AttachTo == "" {
		d.shards.blame(err, changed)
	}
	if err == nil && flags.ForceReload && !flags.SkipReload {
		d.haproxy.diverged = false
	}
	return err
}

// Edit implements [filedriver.Hooks]. It also sets which servers the next reload must show.
func (d *Driver) Edit(changed renderedServices) fileset.Edit {
	d.haproxy.expected = expectation{}
	for id, s := range changed {
		d.haproxy.expected.add(d.Services[id], s)
	}
	edit := d.serviceFiles(changed)
	edit[fileset.Shared] = d.haproxy.sharedFiles(d.Services.With(changed))
	return edit
}

func (d *Driver) serviceFiles(changed renderedServices) fileset.Edit {
	if d.AttachTo != "" {
		return d.Base.Edit(changed)
	}
	return d.shards.edit(changed)
}

// OnCommit implements [filedriver.Hooks].
func (d *Driver) OnCommit(ctx context.Context, changed renderedServices) {
	var removed []driver.Node
	for id, s := range changed {
		removed = append(removed, d.Services[id].removedIn(s)...)
		d.shards.put(id, s)
	}
	if d.logs != nil {
		d.logs.change(changed)
	}
	d.drains.change(context.WithoutCancel(ctx), removed, !d.Set.Stale())
}
