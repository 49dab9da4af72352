package machine

import (
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// addressIndex finds the services that have an address, or are about to.
type addressIndex struct {
	// holders lists a service once for each of its committed upstreams at the address.
	holders map[string][]*serviceQueue
	// claims lists the undecided requests that add the address.
	claims map[string]fifo
}

// added returns the upstreams that a request adds.
func added(body *lbr.Request) []lbr.Upstream {
	if body.Action != lbr.Update {
		return nil
	}
	if len(body.ReplaceUpstreams) > 0 {
		return body.ReplaceUpstreams
	}
	return body.AddUpstreams
}

func (x addressIndex) claim(r *request) {
	for _, upstream := range added(r.Body) {
		x.claims[upstream.Address] = append(x.claims[upstream.Address], r)
	}
}

func (x addressIndex) unclaim(r *request) {
	for _, upstream := range added(r.Body) {
		claims := x.claims[upstream.Address]
		claims.remove(r)
		put(x.claims, upstream.Address, claims)
	}
}

// commit updates the service's entries to a new state.
func (x addressIndex) commit(q *serviceQueue, state *events.Desired) {
	// Both lists are sorted, so one pass finds the few entries that differ.
	before, after := upstreamsOf(q.state), upstreamsOf(state)
	for len(before) > 0 || len(after) > 0 {
		switch {
		case len(after) == 0 || (len(before) > 0 && before[0].Address < after[0].Address):
			put(x.holders, before[0].Address, remove(x.holders[before[0].Address], q))
			before = before[1:]
		case len(before) == 0 || after[0].Address < before[0].Address:
			x.holders[after[0].Address] = append(x.holders[after[0].Address], q)
			after = after[1:]
		default:
			before, after = before[1:], after[1:]
		}
	}
}

// put stores a list, or deletes the key if the list is empty.
func put[K comparable, L ~[]T, T any](lists map[K]L, key K, list L) {
	if len(list) == 0 {
		delete(lists, key)
	} else {
		lists[key] = list
	}
}

// otherHolder returns another service that will have the address when the request is applied.
func (x addressIndex) otherHolder(r *request, address string) *serviceQueue {
	if slices.Contains(x.holders[address], r.ownQueue()) {
		return nil
	}
	candidates := slices.Clone(x.holders[address])
	for _, claim := range x.claims[address].before(r) {
		if !slices.Contains(candidates, claim.ownQueue()) {
			candidates = append(candidates, claim.ownQueue())
		}
	}
	for _, q := range candidates {
		if !slices.Contains(r.queues, q) && q.holdsBefore(r, address) {
			return q
		}
	}
	return nil
}

// holdsBefore reports whether the service has the address once the requests accepted before later have taken effect.
func (q *serviceQueue) holdsBefore(later *request, address string) bool {
	groups := set[string]{} // the upstream groups that list the address
	each := func(upstreams []lbr.Upstream, do func(group string)) {
		for _, upstream := range upstreams {
			if upstream.Address == address {
				do(upstream.Group)
			}
		}
	}
	add := func(group string) { groups.add(group) }
	each(upstreamsOf(q.state), add)
	for _, r := range q.pending.before(later) {
		switch body := r.Body; {
		case r.withdrawn() || body.Action == lbr.Reload:
		case r.ownQueue() != q && len(added(body)) == 0:
			// A rename moves the address to the new service, so it is still not free.
		case r.ownQueue() != q || body.Action == lbr.Delete:
			clear(groups)
		default:
			if len(body.ReplaceUpstreams) > 0 {
				clear(groups)
			}
			each(body.RemoveUpstreams, func(group string) { delete(groups, group) })
			each(added(body), add)
		}
	}
	return len(groups) > 0
}
