package nginx

import (
	"context"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/driver/nginx/lua"
)

// countedDrains tracks the removed nodes to which the Lua balancer may still count calls.
type countedDrains struct {
	read func(context.Context) (map[lua.Node]int, error)
	// reading lets one caller read the counts for all that wait. It guards readAt.
	reading sync.Mutex
	readAt  time.Time

	mu      sync.Mutex
	removed map[lua.Node]*countedRemoval
	// byAddress holds, by canonical address, the nodes that were removed under it. Those not in removed are stale.
	byAddress map[string][]lua.Node
	unsent    []*countedRemoval
}

type countedRemoval struct {
	// sentAt is when the workers stopped picking the node. It is zero until then.
	sentAt time.Time
	// counted is set once open has been read.
	counted bool
	open    int
	// inherited is set if an earlier agent removed the node.
	inherited bool
}

func newCountedDrains(read func(context.Context) (map[lua.Node]int, error)) *countedDrains {
	return &countedDrains{read: read, removed: map[lua.Node]*countedRemoval{}, byAddress: map[string][]lua.Node{}}
}

// change records that a service's files have changed. Either version may be nil.
func (d *countedDrains) change(before, after *renderedService) {
	d.mu.Lock()
	defer d.mu.Unlock()
	kept := map[lua.Node]bool{}
	for _, node := range after.luaNodes() {
		kept[node] = true
		delete(d.removed, node)
	}
	for address, node := range before.luaNodes() {
		if kept[node] {
			continue
		}
		d.removed[node] = &countedRemoval{}
		d.unsent = append(d.unsent, d.removed[node])
		if !slices.Contains(d.byAddress[address], node) {
			d.byAddress[address] = append(d.byAddress[address], node)
		}
	}
}

// markSent records that the workers have every change so far.
func (d *countedDrains) markSent() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, r := range d.unsent {
		r.sentAt = time.Now()
	}
	d.unsent = nil
}

// drained is false while the counts cannot be read.
func (d *countedDrains) drained(ctx context.Context, address string) bool {
	removals := d.removalsOf(address)
	if len(removals) == 0 {
		return true
	}
	d.refresh(ctx, slices.ContainsFunc(removals, func(r countedRemoval) bool { return !r.sentAt.IsZero() && !r.counted }))
	return len(d.removalsOf(address)) == 0
}

// openCalls returns the count that was last read.
func (d *countedDrains) openCalls(address string) (count int) {
	for _, r := range d.removalsOf(address) {
		count += r.open
	}
	return count
}

func (d *countedDrains) removalsOf(address string) (removals []countedRemoval) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, node := range d.byAddress[address] {
		if r := d.removed[node]; r != nil {
			removals = append(removals, *r)
		}
	}
	for _, node := range d.byAddress[inheritedAddress] {
		if r := d.removed[node]; r != nil && r.inherited && guessTarget(address).node.has(node.Endpoint) {
			removals = append(removals, *r)
		}
	}
	return removals
}

// refresh forgets the removals that have no open call. Unless forced, callers share one reading in each interval.
func (d *countedDrains) refresh(ctx context.Context, force bool) {
	asked := time.Now()
	d.reading.Lock()
	defer d.reading.Unlock()
	if d.readAt.After(asked) || !force && asked.Sub(d.readAt) < drainPollInterval/2 || d.isEmpty() {
		return
	}
	d.readAt = time.Now()
	open, err := d.read(ctx)
	if err != nil {
		return
	}

	d.mu.Lock()
	defer d.mu.Unlock()
	maps.DeleteFunc(d.removed, func(node lua.Node, r *countedRemoval) bool {
		if r.sentAt.IsZero() || r.sentAt.After(d.readAt) {
			return false
		}
		r.counted, r.open = true, open[node]
		return r.open == 0
	})
	for address, nodes := range d.byAddress {
		if d.byAddress[address] = slices.DeleteFunc(nodes, func(n lua.Node) bool { return d.removed[n] == nil }); len(d.byAddress[address]) == 0 {
			delete(d.byAddress, address)
		}
	}
}

func (d *countedDrains) isEmpty() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.byAddress) == 0
}

// luaNodes yields each endpoint as the balancer counts it, with its node's address. The service may be nil.
func (s *renderedService) luaNodes() iter.Seq2[string, lua.Node] {
	return func(yield func(string, lua.Node) bool) {
		if s == nil {
			return
		}
		for _, node := range s.Nodes {
			for _, endpoint := range node.Endpoints {
				if !yield(node.Address, lua.Node{Block: s.name, Endpoint: endpoint}) {
					return
				}
			}
		}
	}
}
