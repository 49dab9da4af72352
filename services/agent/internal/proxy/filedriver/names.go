package filedriver

import (
	"context"
	"fmt"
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

// checkNames refuses an upgrade while a service depends on the last addresses of a name, which only this process knows.
func (b *Base[S]) checkNames() error {
	named, answers := b.lookUpNames(b.loops.ctx)
	for _, s := range named {
		for host := range s.Hosts {
			// A proxy that is stopping has nothing to lose.
			if !(resolve.Cache{}).Add(host, answers, nil) && b.loops.ctx.Err() == nil {
				return fmt.Errorf("the service %q has the host %s, which no longer resolves: mend the name, or remove the upstream", s.ID(), host)
			}
		}
	}
	return nil
}

func (b *Base[S]) lookUpNames(ctx context.Context) (named []*Service, _ resolve.Answers) {
	var hosts []string
	b.Mu.Lock()
	for _, rendered := range b.Services {
		if s := common(rendered); len(s.Hosts) > 0 {
			named, hosts = append(named, s), slices.AppendSeq(hosts, maps.Keys(s.Hosts))
		}
	}
	b.Mu.Unlock()
	return named, resolve.LookUp(ctx, b.Settings.Resolver, nil, hosts...)
}

func (b *Base[S]) movedServices(ctx context.Context) (moved []driver.Service) {
	named, answers := b.lookUpNames(ctx)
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
