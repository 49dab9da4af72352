// Package filedriver is the common part of the drivers whose proxy reads configuration files: start, rendering,
// applying a change, file repair and restart.
//
// A driver embeds [Base], gives it an [Instance], and overrides the [Hooks] in which its proxy differs.
package filedriver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/handover"
	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/options"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// Config is a file driver's settings.
type Config struct {
	// Dir is the driver's own folder.
	Dir string
	// Binary is the proxy to run. Empty means the installed one.
	Binary string
	// Addr is the host:port where the proxy takes traffic.
	Addr string
	// TLSAddr, if set, is where it takes HTTPS traffic. The driver is then a [certs.Server].
	TLSAddr string
	// AttachTo, if set, locates a proxy that the system runs: nginx's pid file, or HAProxy's master socket.
	// Baragon then gives the folder and the commands, and Binary and Addr are not used.
	AttachTo string

	// Baragon may be nil. If it has templates, they replace the shipped ones.
	Baragon *baragon.Config
	// Settings applies to every rendering and every DNS lookup.
	Settings template.Settings
	// Weights turns on reporting outcomes and following weights, even where that costs reloads. NoWeights turns both
	// off. With neither, the driver does what it can without a reload.
	Weights, NoWeights bool
	// TrustedProxies are the clients whose X-Forwarded-* headers are believed.
	TrustedProxies []netip.Prefix
	// AccessLog, if set, is told of each call once it has ended. It does not block.
	AccessLog func(accesslog.Entry)
	// OnAccessLogLoss, if set, is told of calls that the driver had to leave out of the access log.
	OnAccessLogLoss func(calls int)

	// RepairInterval is how often the files are compared with what was written. Zero means 5 seconds.
	RepairInterval time.Duration
	// OnReload, if set, is called with the result of each reload.
	OnReload func(error)
}

// Base implements [driver.Driver] except for Drained, [driver.Adaptive] and [driver.Checker].
type Base[S Rendered] struct {
	Config
	Log *slog.Logger
	// Instance must be set before Start.
	Instance Instance
	// RetryUnweighted makes Apply try a failed change again with even weights.
	RetryUnweighted bool
	// MustReload makes Start reload even a proxy that runs the right files.
	MustReload bool
	// Tracker has the services only if the driver reports outcomes. Read its weights only if the driver follows them.
	Tracker *weights.Tracker
	// Liveness is what CheckAlive returns. The driver updates it.
	Liveness process.Liveness

	// Mu guards Set, Services and Instance.
	Mu  sync.Mutex
	Set *fileset.Set
	// Services is what the files hold.
	Services Services[S]

	name  string
	hooks Hooks[S]
	loops loops
	// stopped is set once the proxy has been told to stop.
	stopped bool
}

// New returns the base of the named driver. It starts nothing.
func New[S Rendered](name string, cfg Config, hooks Hooks[S], log *slog.Logger) (*Base[S], error) {
	if cfg.Dir == "" {
		return nil, fmt.Errorf("the %s driver needs a folder of its own", name)
	}
	cfg.RepairInterval = cmp.Or(cfg.RepairInterval, defaultRepairInterval)
	b := &Base[S]{Config: cfg, Log: log, Tracker: weights.NewTracker(), Services: Services[S]{}, name: name, hooks: hooks}
	b.loops.ctx, b.loops.cancel = context.WithCancel(context.Background())
	return b, nil
}

// Start implements [driver.Driver].
func (b *Base[S]) Start(ctx context.Context, services []driver.Service) (refused map[string]error, err error) {
	if refused, err = b.start(ctx, services); err != nil && handover.From(ctx).Pending() {
		// The old process takes the proxy back.
		b.StopLoops()
		return nil, err
	} else if err != nil {
		stopCtx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_ = b.Stop(stopCtx)
		return nil, err
	}
	b.Go(b.maintain)
	b.Go(b.followNames)
	handover.From(ctx).BeforeYield(b.checkNames)
	return refused, nil
}

func (b *Base[S]) start(ctx context.Context, services []driver.Service) (refused map[string]error, err error) {
	folder := fileset.Config{Dir: b.Dir, OnReload: b.OnReload}
	if b.hooks.Capabilities().OutlivesAgent {
		folder.Root = b.Baragon.RootPath
	}
	if b.Set, err = fileset.Open(folder, b.Instance, b.Log); err != nil {
		return nil, err
	}
	if err := b.Instance.Open(ctx); err != nil {
		return nil, err
	}
	render, rendered := b.renderer(ctx, services), Services[S]{}
	refused = map[string]error{}
	for _, spec := range services {
		id := spec.Definition.ID
		if s, err := render(ctx, Service{Spec: spec}); err != nil && handover.From(ctx).MustServeAll() {
			return nil, fmt.Errorf("cannot serve the service %q: %w", id, err)
		} else if err != nil {
			refused[id] = driver.RenderError(id, err)
		} else {
			rendered[id] = s
		}
	}
	b.recognizeBaragonsFiles(ctx, rendered)
	if !b.MustReload && !b.Instance.NeedsRestart() && b.Set.Keep(b.hooks.Edit(rendered)) {
		b.Instance.Keep()
		b.Commit(ctx, rendered)
		return refused, nil
	}
	err = b.Set.Start(ctx, slices.Sorted(maps.Keys(rendered)), func(ids []string) fileset.Edit {
		chosen := make(Services[S], len(ids))
		for _, id := range ids {
			chosen[id] = rendered[id]
		}
		return b.hooks.Edit(chosen)
	}, refused)
	if err != nil {
		return nil, err
	}
	for id, err := range refused {
		if refusal, ok := errors.AsType[*driver.Error](err); ok {
			refusal.ServiceID = id
		}
		delete(rendered, id)
	}
	b.Commit(ctx, rendered)
	return refused, nil
}

// Apply implements [driver.Driver].
func (b *Base[S]) Apply(ctx context.Context, change driver.Change) (driver.Warnings, error) {
	// DNS lookups happen outside the lock, so that a slow name server delays neither weights nor a restart.
	render := b.renderer(ctx, change.Put)
	b.Mu.Lock()
	defer b.Mu.Unlock()

	changed, err := b.apply(ctx, change, render)
	weighted := func(spec driver.Service) bool { return b.Draft(spec).Weights != nil }
	if err != nil && b.RetryUnweighted && ctx.Err() == nil && slices.ContainsFunc(change.Put, weighted) {
		changed, err = b.apply(ctx, change, func(ctx context.Context, draft Service) (S, error) {
			draft.Weights = nil
			return render(ctx, draft)
		})
	}
	if err != nil {
		return nil, err
	}
	return b.warnings(changed), nil
}

func (b *Base[S]) apply(ctx context.Context, change driver.Change, render RenderFunc[S]) (Services[S], error) {
	changed := Services[S]{}
	var removed S
	for _, id := range change.Remove {
		// A driver that cannot see its proxy warns even about a service that it never had.
		if _, known := b.Services[id]; known || !b.hooks.Capabilities().Confirms {
			changed[id] = removed
		}
	}
	for _, spec := range change.Put {
		s, err := render(ctx, b.Draft(spec))
		if err != nil {
			return nil, driver.RenderError(spec.Definition.ID, err)
		}
		changed[spec.Definition.ID] = s
	}
	b.recognizeBaragonsFiles(ctx, changed)
	return changed, b.Update(ctx, changed, change)
}

// renderer is the driver's own, but refuses what a user's templates would silently leave out.
func (b *Base[S]) renderer(ctx context.Context, services []driver.Service) RenderFunc[S] {
	render := b.hooks.Renderer(ctx, services)
	if !b.hooks.Capabilities().UserTemplates {
		return render
	}
	return func(ctx context.Context, draft Service) (s S, err error) {
		if err := options.RequirePlainRouting(draft.Spec); err != nil {
			return s, err
		}
		return render(ctx, draft)
	}
}

// recognizeBaragonsFiles lets the services take over the files that Baragon wrote for them. Those have upstreams as
// the request spells them, where the driver's own have IP addresses.
func (b *Base[S]) recognizeBaragonsFiles(ctx context.Context, services Services[S]) {
	originals := fileset.Files{}
	for _, rendered := range services {
		if s := common(rendered); s != nil && b.Set.HasForeign(s.Files) {
			// After an error there is no original, and the change is refused over the foreign file.
			original, _ := b.Baragon.Render(ctx, b.Settings, s.Spec, nil, s.Rendering.At)
			maps.Copy(originals, original.Files())
		}
	}
	b.Set.Recognize(originals)
}

// Draft returns what a rendering of spec starts from: the weights, DNS cache and rendering of its current version.
// The caller holds Mu.
func (b *Base[S]) Draft(spec driver.Service) Service {
	if previous := common(b.Services[spec.Definition.ID]); previous != nil {
		return Service{Spec: spec, Hosts: previous.Hosts, Weights: previous.Weights, Rendering: previous.Rendering}
	}
	return Service{Spec: spec}
}

// Update loads the changed services and, if that succeeds, commits them. The caller holds Mu.
func (b *Base[S]) Update(ctx context.Context, changed Services[S], flags driver.Change) error {
	err := b.hooks.Load(ctx, changed, flags)
	if err == nil {
		b.Commit(ctx, changed)
	}
	return err
}

// Commit records that the files hold the changed services. The caller holds Mu.
func (b *Base[S]) Commit(ctx context.Context, changed Services[S]) {
	for id, rendered := range changed {
		if s := common(rendered); s == nil {
			b.Tracker.Remove(id)
		} else if b.hooks.Capabilities().ReportsOutcomes {
			b.Tracker.Put(id, s.Nodes, s.Timeouts.Read)
		}
	}
	b.hooks.OnCommit(ctx, changed)
	for id, s := range changed {
		b.Services.Put(id, s)
	}
}

func (b *Base[S]) warnings(changed Services[S]) driver.Warnings {
	var forAll []driver.Warning
	if b.Set.Stale() {
		forAll = append(forAll, driver.NotReloaded)
	} else if !b.hooks.Capabilities().Confirms {
		forAll = append(forAll, driver.Warning{
			Code: driver.WarnUnconfirmed,
			Text: "the " + b.name + " driver knows only that its reload command succeeded: " +
				"it cannot confirm that the change is live, or that a removed upstream has finished its calls",
		})
	}
	warnings := driver.Warnings{}
	for id, s := range changed {
		if all := slices.Concat(cmp.Or(common(s), &Service{}).Warnings, forAll); len(all) > 0 {
			warnings[id] = all
		}
	}
	return warnings
}

// Files implements [driver.Driver].
func (b *Base[S]) Files(serviceID string) map[string]string {
	b.Mu.Lock()
	defer b.Mu.Unlock()
	return b.Set.Files(serviceID)
}

// Stop implements [driver.Driver]. It leaves an attached proxy running.
func (b *Base[S]) Stop(ctx context.Context) error {
	b.StopLoops()
	b.stopped = true
	var err error
	if b.Set != nil {
		err = b.Set.ForgetLoaded()
	}
	return errors.Join(err, b.Instance.Stop(ctx))
}

// Release implements [driver.Driver].
func (b *Base[S]) Release() {
	b.StopLoops()
	b.Mu.Lock()
	defer b.Mu.Unlock()
	if b.stopped {
		return
	}
	record := b.Set.ForgetLoaded
	if b.hooks.Settle(context.Background()) && !b.Instance.NeedsRestart() {
		record = b.Set.MarkLoaded
	}
	if err := record(); err != nil {
		b.Log.Warn("cannot record which files "+b.name+" runs, so the next agent may reload it", "cause", err)
	}
}

// CheckAlive implements [driver.Checker].
func (b *Base[S]) CheckAlive() error { return b.Liveness.Err() }

// Outcomes implements [driver.Adaptive].
func (b *Base[S]) Outcomes() map[string]events.Outcomes { return b.Tracker.Outcomes() }

// Follow implements [driver.Adaptive].
func (b *Base[S]) Follow(serviceID string, published events.Weights, age time.Duration) {
	b.Tracker.Follow(serviceID, published, age)
}
