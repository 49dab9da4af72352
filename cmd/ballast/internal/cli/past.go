package cli

import (
	"maps"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// longestPause is the most time between two requests of one swap.
const longestPause = time.Hour

// pastRequest is a request that has taken effect.
type pastRequest struct {
	*lbr.Request
	at time.Time
	// defines is set if the service had the request's definition afterwards.
	defines bool
}

// past works out a service's earlier upstreams from its requests. Point n is the time when the first n had taken effect.
type past struct {
	// requests are oldest first.
	requests []pastRequest
	// initial is the upstreams at point 0.
	initial upstreamSet
	// known is the first point whose upstreams the requests tell. It is beyond the last if they do not lead to today's.
	known int
	// whole is set if the requests go back to the service's creation.
	whole bool
	// effects has an entry for each request.
	effects []effect
}

// effect is what a request did to the upstreams. A weight of 0 counts as absent, and drained marks do not count.
type effect struct {
	brought, taken []lbr.Upstream
	changed        bool
}

func (e effect) swaps() bool { return len(e.brought) > 0 && len(e.taken) > 0 }

// newPast takes the requests since the service's last deletion, as far as they are kept.
func newPast(requests []pastRequest, today []lbr.Upstream) past {
	p := past{requests: requests, initial: upstreamSet{}}
	replaced := slices.IndexFunc(requests, func(r pastRequest) bool { return len(r.ReplaceUpstreams) > 0 })

	// An upstream is older than the requests if one removes it, or it is there today, and none has added it before.
	added := upstreamSet{}
	addOlder := func(upstreams []lbr.Upstream) (found bool) {
		for _, upstream := range upstreams {
			if !added.has(upstream) && !p.initial.has(upstream) {
				p.initial[keyOf(upstream)], found = upstream, true
			}
		}
		return found
	}
	for i, request := range requests {
		if i == replaced {
			break
		}
		maps.Copy(added, setOf(request.AddUpstreams))
		addOlder(request.RemoveUpstreams)
	}
	survivors := replaced < 0 && addOlder(today)
	if p.whole = len(requests) > 0 && mayCreate(requests[0]) && !survivors; p.whole {
		// Those removals matched nothing.
		clear(p.initial)
	} else {
		// Nothing names what a replacement removed.
		p.known = replaced + 1
	}

	set := p.initial
	for _, request := range requests {
		next := set.after(request.Request)
		p.effects, set = append(p.effects, effectOf(set, next)), next
	}
	if effectOf(set, setOf(today)).changed {
		p.known = len(requests) + 1
	}
	return p
}

func mayCreate(request pastRequest) bool {
	renames := request.ReplaceServiceID != "" && len(addedBy(request.Request)) == 0
	return mayDefine(request.Request) && len(request.RemoveUpstreams) == 0 && !renames
}

func effectOf(before, after upstreamSet) effect {
	weighted := func(from, without upstreamSet) (found []lbr.Upstream) {
		for key, upstream := range from {
			if upstream.Weight.Int() > 0 && (!without.has(upstream) || without[key].Weight.Int() == 0) {
				found = append(found, upstream)
			}
		}
		return found
	}
	same := maps.EqualFunc(before, after, func(a, b lbr.Upstream) bool { return a.Weight == b.Weight })
	return effect{brought: weighted(after, before), taken: weighted(before, after), changed: !same}
}

func (p past) upstreamsAt(point int) upstreamSet {
	set := p.initial
	for _, request := range p.requests[:point] {
		set = set.after(request.Request)
	}
	return set
}

// definitionAt returns nil if no request before the point tells.
func (p past) definitionAt(point int) *lbr.Service {
	for _, request := range slices.Backward(p.requests[:point]) {
		if request.defines {
			return &request.Service
		}
	}
	return nil
}

// pointAfter returns 0 for a request that is not among them.
func (p past) pointAfter(id string) int {
	return slices.IndexFunc(p.requests, func(request pastRequest) bool { return request.ID == id }) + 1
}

// changesSince returns the ids of the requests that have changed the upstreams since a point.
func (p past) changesSince(point int) (ids []string) {
	for i, request := range p.requests[point:] {
		if p.effects[point+i].changed {
			ids = append(ids, request.ID)
		}
	}
	return ids
}

// beforeLastChange returns the point before the last change of upstreams, or -1 if there was none.
// It skips a point with no upstreams, or with today's.
func (p past) beforeLastChange() int {
	today := p.upstreamsAt(len(p.requests))
	for point := len(p.requests); point > 0; {
		if !p.effects[point-1].changed {
			point--
			continue
		}
		point = p.startOfChange(point - 1)
		if set := p.upstreamsAt(point); point < p.known || len(set) > 0 && effectOf(set, today).changed {
			return point
		}
	}
	return -1
}

// neverChanged reports whether the service is known to have had no other upstreams.
func (p past) neverChanged() bool { return p.whole && p.known == 0 && p.beforeLastChange() < 0 }

// startOfChange returns the first request of the change that this one ends.
//
// A request that both brings and takes is a change by itself, and so is one that takes nothing. One that only takes ends
// a swap that was made in several. That goes back to the first addition after the old upstreams were themselves added.
func (p past) startOfChange(last int) int {
	// A removal of upstreams that have weight 0 takes nothing, and still ends a swap.
	switch e := p.effects[last]; {
	case e.swaps():
		return last
	case len(e.brought) > 0:
		return p.startOfRefill(last)
	case len(e.taken) == 0 && !p.requests[last].OnlyRemoves():
		return last
	}
	start, next, old, adds := last, last, upstreamSet{}, false
	for i := last; i >= 0; i-- {
		e := p.effects[i]
		switch {
		case !e.changed:
			continue
		case e.swaps() && len(old) == 0:
			return i
		case e.swaps(), slices.ContainsFunc(e.brought, old.has), p.paused(i, next), i == 0 && p.whole:
			return start
		case len(e.brought) > 0:
			start, adds = i, true
		case len(e.taken) > 0 && !adds:
			start = i
		}
		maps.Copy(old, setOf(e.taken))
		next = i
	}
	return start
}

// startOfRefill finds a swap that removed every upstream before it added any. If this addition ends none, it is a change by itself.
func (p past) startOfRefill(last int) int {
	start := last
	extend := func(part func(effect) []lbr.Upstream) {
		for start > 0 && !p.paused(start-1, start) {
			if e := p.effects[start-1]; e.swaps() || e.changed && len(part(e)) == 0 {
				return
			}
			start--
		}
	}
	extend(func(e effect) []lbr.Upstream { return e.brought })
	if start == 0 || len(p.upstreamsAt(start)) > 0 {
		return last
	}
	extend(func(e effect) []lbr.Upstream { return e.taken })
	return start
}

func (p past) paused(from, to int) bool {
	return p.requests[to].at.Sub(p.requests[from].at) > longestPause
}
