package machine

import (
	"slices"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// outcomeBytes bounds the size of one outcome in a record: an id and a reason.
const outcomeBytes = 4 << 10

// start begins the next run of a lane that has none, if there is work that can be done.
func (m *Machine) start(l *lane) {
	if head := l.head(); head != nil && head.handsOver() && head.ready() && head.home() != l {
		m.touch(head.home())
		return
	}
	if m.room(l) <= 0 {
		return
	}
	run := m.plan(l)
	for _, r := range run.passengers {
		if r.sent {
			r.expose()
		}
	}
	switch {
	case len(run.members) > 0 || run.exposed():
		m.dispatch(run)
	case len(run.passengers) > 0:
		m.commit(run)
	}
}

// ready reports whether a hand-over's turn has come in both its lanes.
// Withdrawn requests go first where that takes no more than a commit.
func (r *request) ready() bool {
	return !slices.ContainsFunc(r.lanes, func(l *lane) bool {
		return l.head() != r || !l.free() || (len(l.withdrawn) > 0 && l.exposed == nil)
	})
}

// room is how many more outcomes fit in the lane's record.
func (m *Machine) room(l *lane) int {
	return max(m.maxVerdictBytes()/outcomeBytes, 2) - len(l.decided)
}

// plan picks the requests of the lane's next run.
func (m *Machine) plan(l *lane) *run {
	next := &run{lanes: []*lane{l}, target: l.state}
	if head := l.head(); head != nil && head.handsOver() && head.ready() {
		next.lanes = head.lanes
		if !head.withdrawn() {
			m.gather(next, []*request{head})
		}
		if head.withdrawn() {
			next.passengers = []*request{head}
		}
		return next
	}

	room := m.room(l)
	if l.mayApply() {
		line := l.queue[:min(len(l.queue), max(room-len(l.withdrawn), 0))]
		if i := slices.IndexFunc(line, (*request).handsOver); i >= 0 {
			line = line[:i]
		}
		m.gather(next, slices.Clone(line))
	}
	next.passengers = slices.Clone(l.withdrawn[:min(len(l.withdrawn), room)])
	return next
}

// mayApply reports whether the lane's withdrawn requests can be settled by its
// next apply. That is so for a canceled one that agents have seen: the run is
// just sent again without it. Any other would be held up for nothing.
func (l *lane) mayApply() bool {
	return !slices.ContainsFunc(l.withdrawn, func(r *request) bool { return r.fault != nil || l.exposed == nil })
}

// gather makes members of as many of the requests as can run together, from the
// first on. Those at the front that fail their checks are withdrawn.
func (m *Machine) gather(next *run, line []*request) {
	if len(line) == 0 {
		return
	}
	d := newDraft(next.target)
	var definitions []*definition
	for _, r := range line {
		if len(next.members) > 0 && !mergeable(next.members[0], r, d) {
			break
		}
		ruling := m.check(r, d)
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

func union(lists ...[]string) []string {
	all := slices.Concat(lists...)
	slices.Sort(all)
	return slices.Compact(all)
}
