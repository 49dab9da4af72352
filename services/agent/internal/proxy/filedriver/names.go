package filedriver

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/resolve"
)

// namesInterval is how often host names are looked up again. Go's resolver does not give a record's own lifetime.
const namesInterval = 10 * time.Second

// followNames renders services again when their host names have other addresses, until ctx ends.
func (b *Base[S]) followNames(ctx context.Context) {
	for backoff.Sleep(ctx, namesInterval) == nil {
		moved := b.movedServices(ctx)
		if len(moved) == 0 {
			continue
		}
		if err := b.renderAgain(ctx, moved); err != nil && ctx.Err() == nil {
			b.Log.WarnContext(ctx, "cannot follow host names to their new addresses", "cause", err)
		}
	}
}

func (b *Base[S]) movedServices(ctx context.Context) (moved []driver.Service) {
	var named []*Service
	var hosts []string
	b.Mu.Lock()
	for _, rendered := range b.Services {
		if s := common(rendered); len(s.Hosts) > 0 {
			named, hosts = append(named, s), slices.AppendSeq(hosts, maps.Keys(s.Hosts))
		}
	}
	b.Mu.Unlock()

	answers := resolve.LookUp(ctx, b.Settings.Resolver, nil, hosts...)
	for _, s := range named {
		if s.Hosts.Outdated(answers) {
			moved = append(moved, s.Spec)
		}
	}
	return moved
}

func (b *Base[S]) renderAgain(ctx context.Context, services []driver.Service) error {
	render := b.hooks.Renderer(ctx, services)
	b.Mu.Lock()
	defer b.Mu.Unlock()
	// A reload would also load the changes that were asked to wait for one.
	if b.Set.Stale() {
		return nil
	}
	var change driver.Change
	for _, spec := range services {
		// The service may have changed or gone during the lookups.
		if s := common(b.Services[spec.Definition.ID]); s != nil {
			b.Log.InfoContext(ctx, "a host name has new addresses", "service", s.ID())
			change.Put = append(change.Put, s.Spec)
		}
	}
	_, err := b.apply(context.WithoutCancel(ctx), change, render)
	return err
}
