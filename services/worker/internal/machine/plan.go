package machine

import (
	"slices"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// start begins the next run of a lane that has none, if there is work that can be done.
func (m *Machine) start(l *lane) {
	var next *run
	switch handOver := l.nextHandOver(); {
	case handOver == nil:
		next = m.plan(l)
	case handOver.home() != l:
		m.touch(handOver.home())
		return
	case !handOver.lanes[1].free():
		return
	default:
		next = m.planHandOver(handOver)
	}
	for _, r := range next.passengers {
		if r.sent {
			r.expose()
		}
	}
	// Members must not fail for the agents of a group that only others have touched.
	if next.applies() && len(without(m.reach(next), next.ownGroups())) > 0 {
		next.members, next.needs, next.target = nil, nil, l.state
	}
	switch {
	case next.applies() || next.exposed():
		m.dispatch(next)
	case len(next.passengers) > 0:
		m.commit(next)
	}
}

// nextHandOver returns the lane's first request, if that is a hand-over whose turn has come in both its lanes.
func (l *lane) nextHandOver() *request {
	if len(l.queue) == 0 || !l.queue[0].handsOver() {
		return nil
	}
	r := l.queue[0]
	for _, l := range r.lanes {
		// Withdrawn requests are settled first: a restart would run a failed one again, out
		// of order. But a later one must not part two lanes that need setting right together.
		goesFirst := func(other *request) bool { return other.Sequence < r.Sequence || l.exposed == nil }
		if l.queue[0] != r || slices.ContainsFunc(l.withdrawn, goesFirst) {
			return nil
		}
	}
	return r
}

// mayApply reports whether the lane's withdrawn requests can be settled by its
// next apply. That is so for a canceled one that agents have seen: the run is
// just sent again without it. Any other would be held up for nothing.
func (l *lane) mayApply() bool {
	return !slices.ContainsFunc(l.withdrawn, func(r *request) bool { return r.fault != nil || l.exposed == nil })
}

// plan picks the requests of a run of one lane.
func (m *Machine) plan(l *lane) *run {
	next, room := &run{lanes: []*lane{l}, target: l.state}, m.room(l)
	if room > len(l.withdrawn) && l.mayApply() {
		candidates := l.queue[:min(len(l.queue), room-len(l.withdrawn))]
		if i := slices.IndexFunc(candidates, (*request).handsOver); i >= 0 {
			candidates = candidates[:i]
		}
		m.gather(next, candidates)
	}
	next.passengers = slices.Clone(l.withdrawn[:min(len(l.withdrawn), room)])
	return next
}

func (m *Machine) planHandOver(r *request) *run {
	next := &run{lanes: r.lanes, target: r.home().state}
	if m.room(r.home()) == 0 {
		return next
	}
	if !r.withdrawn() {
		m.gather(next, line{r})
	}
	switch {
	case !r.handsOver(): // It failed its checks before any agent saw it.
		return m.plan(r.home())
	case r.withdrawn():
		next.passengers = []*request{r}
	}
	return next
}

// gather makes members of as many of the requests as can run together, from the
// first on. If the first fails its checks, it is withdrawn.
func (m *Machine) gather(next *run, candidates line) {
	if len(candidates) == 0 {
		return
	}
	d := newDraft(next.target)
	var definitions []*definition
	for _, r := range candidates {
		if len(next.members) > 0 && !mergeable(next.members[0], r, d) {
			break
		}
		ruling := m.check(r, d)
		m.wakeAfter(r.home(), ruling)
		if ruling.passed() {
			d.apply(r, ruling.definition)
			if ruling.fault = m.checkSize(r, d); ruling.fault != nil {
				d = newDraft(next.target)
				for i, member := range next.members {
					d.apply(member, definitions[i])
				}
			}
		}
		if !ruling.passed() {
			// Behind a member, a ruling rests on a state that may not come about.
			if len(next.members) == 0 {
				m.holdBack(r, ruling)
			}
			break
		}
		r.warnings = ruling.warnings
		next.members, definitions = append(next.members, r), append(definitions, ruling.definition)
		next.needs = union(next.needs, ruling.needs)
	}
	if len(next.members) > 0 {
		next.target = d.state()
	}
}

// wakeAfter has the lane looked at again once the ruling's wait, if any, is over.
func (m *Machine) wakeAfter(l *lane, ruling ruling) {
	if ahead := ruling.ahead; ahead != nil && !slices.Contains(ahead.followers, l) {
		ahead.followers = append(ahead.followers, l)
	}
	if !ruling.until.IsZero() {
		m.reached(l, ruling.until)
	}
}

func (m *Machine) holdBack(r *request, ruling ruling) {
	if ruling.fault == nil {
		m.announce(r, lbr.PhasePending, ruling.wait)
		return
	}
	r.fault = ruling.fault
	m.withdraw(r)
}

// mergeable reports whether a request can join the run that first began and that has led to the draft.
func mergeable(first, r *request, d *draft) bool {
	return first.Body.Action == lbr.Update && r.Body.Action == lbr.Update && first.part == r.part &&
		(d.keeps(r.Body) || d.definition.equals(r.Body.Service))
}
