package haproxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/resolve"
)

// Apply implements [driver.Driver].
func (d *Driver) Apply(ctx context.Context, change driver.Change) (driver.Warnings, error) {
	// A slow name server must not hold up weights, or a restart.
	answers := d.renderer.lookUp(ctx, change.Put)
	d.mu.Lock()
	defer d.mu.Unlock()

	changed, refused := d.renderAll(ctx, change.Put, answers)
	for _, service := range change.Put {
		if err := refused[service.Definition.ID]; err != nil {
			return nil, err
		}
	}
	for _, id := range change.Remove {
		if changed[id] == nil && d.sites[id] != nil {
			changed[id] = nil
		}
	}
	if err := d.carryOut(ctx, changed, change); err != nil {
		return nil, err
	}
	d.commit(ctx, changed)

	warnings := driver.Warnings{}
	for id, s := range changed {
		if all := d.files.Warnings(cmp.Or(s, &site{}).warnings); len(all) > 0 {
			warnings[id] = all
		}
	}
	return warnings, nil
}

// carryOut takes the runtime API where that will do, and reloads where it will not.
func (d *Driver) carryOut(ctx context.Context, changed sites, flags driver.Change) error {
	flags.ForceReload = flags.ForceReload || d.diverged || d.proxy.needsReload()
	if flags.ForceReload || d.files.Stale() || !d.serversAlone(changed) {
		return d.reload(ctx, changed, flags)
	}
	// The shipped backend is valid with any servers, and a check would read every service's files.
	skipCheck := flags.SkipCheck || d.renderer.custom == nil
	err := d.files.ApplyDirectly(ctx, d.editFor(changed), skipCheck, func() error { return d.setServers(ctx, changed) })
	if err == nil {
		return nil
	}
	// The check may have failed over a file that was edited by hand, which only a reload repairs first.
	if refusal, ok := errors.AsType[*driver.Error](err); ok && refusal.Step == driver.StepReload {
		d.log.WarnContext(ctx, "haproxy did not take a change at run time, so it needs a reload", "cause", refusal.Err)
	}
	flags.ForceReload = true
	return d.reload(ctx, changed, flags)
}

// serversAlone reports whether a change alters nothing but servers that the runtime API can change.
func (d *Driver) serversAlone(changed sites) bool {
	for id, s := range changed {
		previous := d.sites[id]
		if s == nil || previous == nil || !previous.layout.canBecome(s.layout) || !sameRoutes(previous.service.Routes, s.service.Routes) {
			return false
		}
	}
	return true
}

func sameRoutes(a, b []driver.Route) bool {
	set := func(routes []driver.Route) map[driver.Route]bool {
		all := make(map[driver.Route]bool, len(routes))
		for _, route := range routes {
			all[route] = true
		}
		return all
	}
	return maps.Equal(set(a), set(b))
}

// setServers makes all of a change in the current worker or, unless it sets diverged, none of it.
func (d *Driver) setServers(ctx context.Context, changed sites) error {
	var forth, back []transition
	for id, s := range changed {
		if previous := d.sites[id]; !s.readsAs(previous) {
			forth = append(forth, transitions(previous.layout, s.layout)...)
			back = append(back, transitions(s.layout, previous.layout)...)
		}
	}
	if len(forth) == 0 {
		return nil
	}
	ctx = context.WithoutCancel(ctx)
	err := d.workers.setServers(ctx, forth)
	if err != nil {
		d.diverged = d.workers.setServers(ctx, back) != nil
	}
	return err
}

func (d *Driver) reload(ctx context.Context, changed sites, flags driver.Change) error {
	if !flags.SkipReload {
		if err := d.checkRoom(ctx); err != nil {
			return err
		}
	}
	// While changes wait for a reload, the files do not tell which ports HAProxy holds.
	if !d.files.Stale() {
		if err := checkPorts(d.sites, changed); err != nil {
			return err
		}
	}
	err := d.files.Apply(ctx, d.prepareReload(changed), flags)
	if d.proxy.expected = nil; !d.renderer.attached {
		d.shelves.blame(err, changed)
	}
	if err == nil && flags.ForceReload && !flags.SkipReload {
		d.diverged = false
	}
	return err
}

// checkRoom leaves a master that does not answer to the reload, which may have to start one.
func (d *Driver) checkRoom(ctx context.Context) error {
	if running, _ := d.workers.master.processes(ctx); len(running.old) >= d.room {
		err := fmt.Errorf("HAProxy has %d old workers with calls still open, and its master cannot list many more", len(running.old))
		return &driver.Error{Step: driver.StepReload, Err: err}
	}
	return nil
}

// prepareReload returns the files that a change alters, and tells the loader what to look for afterwards.
func (d *Driver) prepareReload(changed sites) fileset.Edit {
	d.proxy.expected = expectation{}
	for id, s := range changed {
		d.proxy.expected.add(d.sites[id], s)
	}
	edit := d.editFor(changed)
	edit[fileset.Shared] = d.proxy.sharedFiles(d.sites.with(changed))
	return edit
}

func (d *Driver) editFor(changed sites) fileset.Edit {
	if d.renderer.attached {
		return changed.edit()
	}
	return d.shelves.edit(changed)
}

// keep stores a site, or removes it if that is nil.
func (d *Driver) keep(id string, s *site) {
	if d.sites[id] = s; s == nil {
		delete(d.sites, id)
	}
	d.shelves.put(id, s)
}

// commit takes note of a change that the files now hold.
func (d *Driver) commit(ctx context.Context, changed sites) {
	lost := resolve.Endpoints{}
	for id, s := range changed {
		d.sites[id].addLost(lost, s)
		if d.keep(id, s); s == nil {
			d.exchange.Remove(id)
		} else {
			d.exchange.Put(s.service, s.timeouts.Read)
		}
	}
	if d.outcomes != nil {
		d.outcomes.follow(changed)
	}
	d.drains.changed(context.WithoutCancel(ctx), lost, !d.files.Stale())
}
