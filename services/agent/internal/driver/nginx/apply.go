package nginx

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/resolve"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

// Apply implements [driver.Driver].
func (d *Driver) Apply(ctx context.Context, change driver.Change) (driver.Warnings, error) {
	// A slow name server must not hold up weights, or a restart.
	answers := d.renderer.lookUp(ctx, change.Put)
	d.mu.Lock()
	defer d.mu.Unlock()

	change.ForceReload = change.ForceReload || d.server.needsStart() && !change.SkipReload
	changed, err := d.apply(ctx, change, answers, d.splits)
	weighted := func(s driver.Service) bool { return d.splits[s.Definition.ID] != nil }
	if err != nil && ctx.Err() == nil && slices.ContainsFunc(change.Put, weighted) {
		// Weights must never be why a request fails.
		changed, err = d.apply(ctx, change, answers, nil)
	}
	if err != nil {
		return nil, err
	}

	warnings := driver.Warnings{}
	for id, s := range changed {
		if all := d.files.Warnings(cmp.Or(s, &site{}).warnings); len(all) > 0 {
			warnings[id] = all
		}
	}
	return warnings, nil
}

// apply makes a change, giving its services these splits. It returns their sites, where nil stands for a removed one.
func (d *Driver) apply(ctx context.Context, change driver.Change, answers resolve.Answers, splits map[string]weights.Weights) (map[string]*site, error) {
	changed, refused := d.renderAll(ctx, change.Put, answers, splits)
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
	return changed, d.load(ctx, changed, change)
}

// load puts sites into effect, and adds to them any that [Driver.standIn] had to alter.
func (d *Driver) load(ctx context.Context, changed map[string]*site, flags driver.Change) error {
	// A check costs as much as the reload, which would refuse bad files too.
	flags.SkipCheck = flags.SkipCheck || !flags.SkipReload && d.server.survivesBadFiles() && d.serversAlone(changed)
	for {
		err := d.files.Apply(ctx, d.editFor(changed), flags)
		if err == nil {
			d.commit(changed)
		}
		if err == nil || !d.standIn(changed, err) {
			return err
		}
	}
}

// serversAlone reports whether a change alters nothing but server lines of the stock templates.
func (d *Driver) serversAlone(changed map[string]*site) bool {
	for id, s := range changed {
		// A snippet can limit the servers, as a zone does, and nginx would give up on that reload with no clear word.
		if !s.definedAs(d.sites[id]) || s.service.Definition.Options[upstreamSnippetOption] != nil {
			return false
		}
	}
	return len(changed) > 0 && d.renderer.custom == nil && !d.files.Stale()
}

// renderAll returns, by service id, the sites of the services that can be rendered and the errors of the rest.
func (d *Driver) renderAll(ctx context.Context, services []driver.Service, answers resolve.Answers, splits map[string]weights.Weights) (sites map[string]*site, refused map[string]error) {
	sites, refused = map[string]*site{}, map[string]error{}
	newNames := map[string]bool{}
	for _, service := range services {
		id := service.Definition.ID
		name := nameFor(id, func(name string) bool { return d.names[name] || newNames[name] })
		if previous := d.sites[id]; previous != nil {
			name = previous.name
		}
		newNames[strings.ToLower(name)] = true
		if s, err := d.renderer.render(ctx, site{service: service, name: name, split: splits[id]}, d.sites[id], answers); err != nil {
			refused[id] = err
		} else {
			sites[id] = s
		}
	}
	return sites, refused
}

// editFor returns the files of the changed sites, where nil stands for a removed
// one. Only a change to what is included where costs a pass over all sites.
func (d *Driver) editFor(changed map[string]*site) fileset.Edit {
	edit, reindex := fileset.Edit{}, false
	for id, s := range changed {
		if edit[id] = nil; s != nil {
			edit[id] = s.files
		}
		reindex = reindex || !includedAlike(d.sites[id], s)
	}
	if reindex {
		edit[fileset.Shared] = d.server.sharedFiles(slices.Collect(maps.Values(d.sitesAfter(changed))))
	}
	return edit
}

func (d *Driver) sitesAfter(changed map[string]*site) map[string]*site {
	all := maps.Clone(d.sites)
	maps.Copy(all, changed)
	maps.DeleteFunc(all, func(_ string, s *site) bool { return s == nil })
	return all
}

func (d *Driver) commit(changed map[string]*site) {
	for id, s := range changed {
		previous := d.sites[id]
		d.drains.change(id, previous, s)
		if d.recorder != nil {
			d.recorder.change(id, previous, s)
		}
		if delete(d.splits, id); s != nil && s.split != nil {
			d.splits[id] = s.split
		}
		if s == nil {
			delete(d.sites, id)
			delete(d.names, strings.ToLower(previous.name))
		} else {
			d.sites[id], d.names[strings.ToLower(s.name)] = s, true
		}
	}
	d.settleDrains()
}

// settleDrains tells the drains which workers to watch, once nginx has loaded the files.
func (d *Driver) settleDrains() {
	if d.files.Stale() || !d.drains.unsettled() {
		return
	}
	retired, err := d.server.retiredWorkers()
	if err != nil {
		d.log.Warn("cannot list nginx's old workers, so drains go on waiting", "cause", err)
		return
	}
	d.drains.settle(retired)
}
