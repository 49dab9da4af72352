package nginx

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/driver/nginx/lua"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

// healthRenewal is how often unchanged health factors are sent again, so that they do not lapse.
const healthRenewal = time.Second

// balancer keeps the Lua balancer in step with the files. The driver's Mu guards it, but for counts.
//
// It also sends the changes that a reload has loaded, because old workers still pick nodes. So a removed node has drained
// once no worker counts a call to it.
type balancer struct {
	log    *slog.Logger
	client *lua.Client
	counts *countedDrains

	// unsent holds, by upstream block, what the files have and some worker may lack.
	unsent map[string]lua.Update
	// sent holds the updates of the change that is about to be committed, if that needed no reload.
	sent map[string]lua.Update
	// health holds, by upstream block, the factors that were last sent, and healthRenewed when all of them were.
	health        map[string]lua.Update
	healthRenewed time.Time
	failing       bool
}

func newBalancer(dir string, log *slog.Logger) *balancer {
	client := lua.NewClient(dir)
	return &balancer{log: log, client: client, counts: newCountedDrains(client.OpenCalls), unsent: map[string]lua.Update{}}
}

// nodesUpdate returns the update that leads from one version of a service to the next, which may be nil.
func nodesUpdate(before, after *renderedService) (u lua.Update, needed bool) {
	if after == nil {
		return lua.Remove(before.name), true
	}
	shares := after.shares()
	return lua.SetNodes(after.name, shares), before != nil && !maps.Equal(shares, before.shares())
}

// change gives the running workers the changed services' nodes, which the files hold already.
func (b *balancer) change(ctx context.Context, current, changed renderedServices) error {
	updates := map[string]lua.Update{}
	for id, s := range changed {
		if u, needed := nodesUpdate(current[id], s); needed || b.unsent[s.name] != "" {
			updates[s.name] = u
		}
	}
	// An update cannot be called back, so wait for its result even if ctx ends.
	err := b.client.Send(context.WithoutCancel(ctx), slices.Collect(maps.Values(updates)))
	if err == nil {
		b.sent = updates
		return nil
	}
	for id := range changed {
		s := current[id]
		b.unsent[s.name] = lua.SetNodes(s.name, s.shares())
	}
	return err
}

// commit notes that the files hold after in place of before. Either may be nil.
func (b *balancer) commit(before, after *renderedService) {
	name := cmp.Or(after, before).name
	switch u, needed := nodesUpdate(before, after); {
	case b.sent[name] == u:
		delete(b.unsent, name)
	case needed || b.unsent[name] != "":
		b.unsent[name] = u
	}
	delete(b.sent, name)
	b.counts.change(before, after)
}

// flush sends what is unsent. Call it only while nginx has loaded the files.
func (b *balancer) flush(ctx context.Context) {
	if b.send(ctx, slices.Collect(maps.Values(b.unsent))) {
		clear(b.unsent)
		b.counts.markSent()
	}
}

// setHealth gives these services their factors, and all others even ones.
func (b *balancer) setHealth(ctx context.Context, uneven map[*renderedService]weights.Weights) {
	renew := time.Since(b.healthRenewed) >= healthRenewal
	wanted, updates := make(map[string]lua.Update, len(uneven)), []lua.Update(nil)
	for s, factors := range uneven {
		if wanted[s.name] = lua.SetHealth(s.name, s.healthByEndpoint(factors)); renew || wanted[s.name] != b.health[s.name] {
			updates = append(updates, wanted[s.name])
		}
	}
	for name := range b.health {
		if wanted[name] == "" {
			updates = append(updates, lua.SetHealth(name, nil))
		}
	}
	if !b.send(ctx, updates) {
		return
	}
	if b.health = wanted; renew {
		b.healthRenewed = time.Now()
	}
}

// send is for updates that are sent again after a failure. It logs only the first of a run of failures.
func (b *balancer) send(ctx context.Context, updates []lua.Update) (ok bool) {
	if len(updates) == 0 {
		return true
	}
	err := b.client.Send(context.WithoutCancel(ctx), updates)
	if err != nil && !b.failing {
		b.log.WarnContext(ctx, "cannot update nginx's Lua balancer, so drains and weights wait", "cause", err)
	}
	b.failing = err != nil
	return err == nil
}
