package filedriver

import (
	"context"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
)

// Hooks is the steps in which proxies differ. [Base] has a default for each but Renderer.
// Edit, Load, OnCommit and Repair have the files to themselves: Mu is held, or Start has not returned.
type Hooks[S Rendered] interface {
	Capabilities() driver.Capabilities
	// Renderer looks up the host names of one change's services, without Mu, and returns the function that renders them.
	Renderer(ctx context.Context, services []driver.Service) RenderFunc[S]
	// Edit returns the files that a reload needs for the changed services.
	Edit(changed Services[S]) fileset.Edit
	// Load puts all of a change into the files and the proxy, or none of it. It may add services to changed.
	Load(ctx context.Context, changed Services[S], flags driver.Change) error
	// OnCommit is called once the files hold a change, while Services still has the earlier versions.
	// It is also called with no change after a repair or restart, which may have loaded changes that were waiting.
	OnCommit(ctx context.Context, changed Services[S])
	// Repair restores files that were edited or removed by hand.
	Repair(ctx context.Context) error
	// Tick is called at the end of each round of maintenance, without Mu.
	Tick(ctx context.Context)
	// Settle is called before a handover, with Mu. It reports whether the proxy is just as a reload would leave it.
	Settle(ctx context.Context) bool
}

// RenderFunc completes a draft from [Base.Draft]. It has the same access as Load.
type RenderFunc[S Rendered] func(ctx context.Context, draft Service) (S, error)

// Capabilities describes a driver that sees its proxy, and is adaptive only when that is asked for.
func (b *Base[S]) Capabilities() driver.Capabilities {
	return driver.Capabilities{
		OutlivesAgent: b.AttachTo != "", Confirms: true, UserTemplates: b.Baragon.HasTemplates(),
		ReportsOutcomes: b.Weights, FollowsWeights: b.Weights,
	}
}

// Edit returns each service's own files.
func (*Base[S]) Edit(changed Services[S]) fileset.Edit {
	edit := make(fileset.Edit, len(changed))
	for id, rendered := range changed {
		edit[id] = nil
		if s := common(rendered); s != nil {
			edit[id] = s.Files
		}
	}
	return edit
}

// Load writes the files, checks them and reloads.
func (b *Base[S]) Load(ctx context.Context, changed Services[S], flags driver.Change) error {
	return b.Set.Apply(ctx, b.hooks.Edit(changed), flags)
}

// OnCommit does nothing.
func (*Base[S]) OnCommit(context.Context, Services[S]) {}

// Repair restores the files, and reloads if any had changed.
func (b *Base[S]) Repair(ctx context.Context) error { return b.Set.Repair(ctx) }

// Tick does nothing.
func (*Base[S]) Tick(context.Context) {}

// Settle is always true.
func (*Base[S]) Settle(context.Context) bool { return true }
