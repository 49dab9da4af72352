package nginx

import (
	"context"
	"strings"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/nginx/lua"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
)

// Edit implements [filedriver.Hooks]. Rebuilding the shared files takes a pass over all services, so it is done only at
// the start, and when the includes change.
func (d *Driver) Edit(changed renderedServices) fileset.Edit {
	reindex := d.reindex || len(d.Services) == 0
	for id, s := range changed {
		reindex = reindex || !sameIncludes(d.Services[id], s)
	}
	edit := d.Base.Edit(changed)
	if reindex {
		edit[fileset.Shared] = d.nginx.sharedFiles(d.Services.With(changed))
	}
	return edit
}

// Load implements [filedriver.Hooks]. It adds to changed the services that [Driver.useLastAddress] alters.
func (d *Driver) Load(ctx context.Context, changed renderedServices, flags driver.Change) error {
	if !flags.SkipReload {
		flags.ForceReload = flags.ForceReload || d.nginx.NeedsRestart()
		if !flags.ForceReload && d.onlyLuaNodesChange(changed) {
			err := d.Set.ApplyDirectly(ctx, d.Base.Edit(changed), true, func() error { return d.balancer.change(ctx, d.Services, changed) })
			if err == nil {
				return nil
			}
			d.Log.WarnContext(ctx, "cannot change nodes in the running nginx, so reloading it", "cause", err)
		}
		// A check costs as much as the reload, which rejects invalid files too.
		flags.SkipCheck = flags.SkipCheck || d.nginx.rejectsBadFiles() && d.onlyServersChange(changed)
	}
	for {
		if err := d.Base.Load(ctx, changed, flags); err == nil || !d.useLastAddress(changed, err) {
			return err
		}
	}
}

// onlyLuaNodesChange reports whether a change alters no file but those that the Lua balancer reads its nodes from.
func (d *Driver) onlyLuaNodesChange(changed renderedServices) bool {
	for id, s := range changed {
		previous := d.Services[id]
		if s == nil || !sameIncludes(previous, s) {
			return false
		}
		for name, content := range s.Files {
			if content != previous.Files[name] && name != lua.NodesFile(s.name) {
				return false
			}
		}
	}
	return d.balancer != nil && !d.Set.Stale()
}

// onlyServersChange reports whether a change alters nothing but server lines of the shipped templates.
func (d *Driver) onlyServersChange(changed renderedServices) bool {
	for id, s := range changed {
		// A snippet such as zone can limit the number of servers, and nginx then fails the reload with no clear message.
		if !s.sameDefinition(d.Services[id]) || s.Spec.Definition.Options[upstreamSnippetOption] != nil {
			return false
		}
	}
	return len(changed) > 0 && !d.Baragon.HasTemplates() && !d.Set.Stale()
}

// Repair implements [filedriver.Hooks].
func (d *Driver) Repair(ctx context.Context) error {
	err, changed := d.Base.Repair(ctx), renderedServices{}
	if err != nil && d.useLastAddress(changed, err) {
		return d.Update(ctx, changed, driver.Change{})
	}
	return err
}

// OnCommit implements [filedriver.Hooks].
func (d *Driver) OnCommit(ctx context.Context, changed renderedServices) {
	for id, s := range changed {
		previous := d.Services[id]
		d.drains.change(id, previous, s)
		if d.balancer != nil {
			d.balancer.commit(previous, s)
		}
		if d.recorder != nil {
			d.recorder.change(id, previous, s)
		}
		if d.calls != nil {
			d.calls.change(previous, s)
		}
		delete(d.uneven, id)
		if s == nil {
			delete(d.names, strings.ToLower(previous.name))
			continue
		}
		d.noteHTTP2Ports(s)
		d.names[strings.ToLower(s.name)] = true
		if s.Weights != nil {
			d.uneven[id] = s.Weights
		}
	}
	d.updateDrains(ctx)
}

// noteHTTP2Ports tells the drains where nginx takes HTTP/2 with this service, which may be nil.
func (d *Driver) noteHTTP2Ports(s *renderedService) {
	m, ok := d.nginx.(*managed)
	if !ok {
		return
	}
	if m.https {
		d.drains.noteHTTP2(m.tlsAddr.Port())
	}
	if m.takesPlainHTTP2(s != nil && s.h2c) {
		d.drains.noteHTTP2(m.addr.Port())
	}
}

// updateDrains lets the drains begin, once nginx has loaded the files.
func (d *Driver) updateDrains(ctx context.Context) {
	if d.Set.Stale() {
		return
	}
	if d.balancer != nil {
		d.balancer.flush(ctx)
	}
	if !d.drains.needsUpdate() {
		return
	}
	old, err := d.nginx.oldWorkers()
	if err != nil {
		d.Log.Warn("cannot list nginx's old workers, so drains go on waiting", "cause", err)
		return
	}
	d.drains.markLoaded(old)
}
