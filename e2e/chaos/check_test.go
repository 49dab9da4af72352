package chaos

import (
	"reflect"
	"slices"
	"testing"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

const cutOff = "agent default/lb is cut off and unconfirmed: it may be serving another state"

// sound is a history in which web swaps a for b and cancels c, and x beats y to a path and gives it up.
func sound() History {
	ends := func(at Moment, state lbr.State) []Answer {
		return []Answer{{At: at - 1, State: lbr.Waiting}, {At: at, State: state}, {At: 100, State: state}}
	}
	return History{
		Requests: []*Request{
			{ID: "web-0", Service: "web", Path: "/web", Add: "a", Posted: 1, Answers: ends(5, lbr.Success)},
			{ID: "web-1", Service: "web", Path: "/web", Add: "b", Remove: []string{"a"}, Posted: 10, Answers: ends(15, lbr.Success)},
			{ID: "web-2", Service: "web", Path: "/web", Add: "c", Remove: []string{"b"}, Withdrawn: true, Posted: 20, Answers: ends(25, lbr.Canceled)},
			{ID: "x-0", Service: "x", Path: "/prize", Add: "a", Contested: true, Posted: 1, Answers: ends(5, lbr.Success)},
			{ID: "y-0", Service: "y", Path: "/prize", Add: "a", Contested: true, Posted: 2, Answers: ends(6, lbr.Invalid)},
			{ID: "x-1", Service: "x", Path: "/prize", Delete: true, Posted: 10, Answers: ends(15, lbr.Success)},
		},
		Readings: []Reading{{"web", 1, []string{"a"}}, {"web", 2, []string{"b"}}},
		Calls: []Call{
			{Span: Span{12, 14}, Agent: "lb", Service: "web", Upstream: "a", Served: 13},
			{Span: Span{21, 23}, Agent: "lb", Service: "web", Upstream: "c", Served: 22},
			{Span: Span{30, 32}, Agent: "lb", Service: "web", Upstream: "b", Served: 31},
		},
		End: End{
			Committed: map[string]Committed{"web": {"/web", []string{"b"}}},
			Locks:     []string{"/web"},
			Served:    map[string]map[string][]string{"lb": {"/web": {"b"}}},
		},
	}
}

func (r *Request) end(state lbr.State, warnings ...string) {
	for i := range r.Answers[1:] {
		r.Answers[1+i].State, r.Answers[1+i].Warnings = state, warnings
	}
}

func TestTheCheckerFindsEachBreachAndNoOther(t *testing.T) {
	lateCall := func(h *History) { h.Calls[2].Upstream = "a" }
	failedCall := func(h *History) { h.Calls[2].Upstream, h.Calls[2].Failure = "", "502" }
	warned := func(warning string) func(*History) {
		return func(h *History) { h.Requests[1].end(lbr.Success, warning) }
	}
	outage := func(agent string, until Moment, restarted bool) func(*History) {
		return func(h *History) { h.Outages = []Outage{{Span: Span{8, until}, Agent: agent, Restarted: restarted}} }
	}
	stoppedUntil := func(back Moment) func(*History) {
		return func(h *History) { h.Outages = []Outage{{Span{8, 40}, "lb", true, back}} }
	}
	throughCopy := func(h *History) { h.Calls[2].Agent = CopyOf("lb") }
	expired := func(retention Moment) func(*History) {
		return func(h *History) { h.Requests[0].Answers[2].State, h.Retention = "", retention }
	}
	all := func(changes ...func(*History)) func(*History) {
		return func(h *History) {
			for _, change := range changes {
				change(h)
			}
		}
	}
	for name, c := range map[string]struct {
		change func(*History)
		want   Rule
	}{
		"nothing":                    {all(), ""},
		"a 404":                      {func(h *History) { h.Requests[0].Answers[2].State = "" }, Kept},
		"a 404 within the retention": {expired(200), Kept},
		"a 404 after the retention":  {expired(50), ""},
		"another final state":        {func(h *History) { h.Requests[0].Answers[2].State = lbr.Failed }, OneEnding},
		"another message":            {func(h *History) { h.Requests[0].Answers[2].Message = "other" }, OneEnding},
		"waiting again":              {func(h *History) { h.Requests[0].Answers[2].State = lbr.Waiting }, OneEnding},
		"no end":                     {func(h *History) { h.Requests[2].end(lbr.Waiting) }, OneEnding},
		"a failure":                  {func(h *History) { h.Requests[2].end(lbr.Failed) }, Unharmed},
		"a cancel unasked":           {func(h *History) { h.Requests[2].Withdrawn = false }, Unharmed},
		"a reordering":               {func(h *History) { h.Readings[1].Upstreams = []string{"a", "b"} }, Ordered},
		"a stale read":               {func(h *History) { h.Readings[1].Upstreams = []string{"a"} }, Ordered},
		"a success without effect":   {func(h *History) { h.Requests[2].end(lbr.Success); h.Calls = nil }, Ordered},
		"a refusal for a free path":  {func(h *History) { h.Requests[4].Posted, h.Requests[4].Answers[1].At = 20, 25 }, NoLeak},
		"a lock left over":           {func(h *History) { h.End.Locks = []string{"/prize", "/web"} }, NoLeak},
		"an agent behind":            {func(h *History) { h.End.Served["lb"]["/web"] = []string{"a"} }, Converged},
		"a route left on an agent":   {func(h *History) { h.End.Served["lb"]["/prize"] = []string{"a"} }, Converged},
		"two owners": {func(h *History) {
			h.Requests[4].end(lbr.Success)
			h.Requests = append(h.Requests, &Request{Service: "y", Delete: true, Posted: 30, Answers: []Answer{{At: 35, State: lbr.Success}}})
		}, OneOwner},

		"a failed call":                {failedCall, Answered},
		"a failed call while cut off":  {all(failedCall, outage("lb", 40, false)), Answered},
		"a failed call during restart": {all(failedCall, outage("lb", 40, true)), ""},

		"a call to a removed upstream":             {lateCall, Drained},
		"a call to a canceled upstream":            {func(h *History) { h.Calls[2].Upstream = "c" }, Drained},
		"a call to a stranger":                     {func(h *History) { h.Calls[2].Upstream = "z" }, Drained},
		"a late call with no warning":              {all(lateCall, outage("lb", 40, false)), Drained},
		"a late call with a warning":               {all(lateCall, outage("lb", 40, false), warned(cutOff)), ""},
		"a late call after the outage":             {all(lateCall, outage("lb", 20, false), warned(cutOff)), Drained},
		"a warning of another agent":               {all(lateCall, outage("lb", 40, false), warned("agent default/lb2 is cut off and unconfirmed")), Drained},
		"a late call after a kill":                 {all(lateCall, outage("lb", 40, true)), Drained},
		"a late call after a kill, with a warning": {all(lateCall, outage("lb", 40, true), warned(cutOff)), ""},
		"a late call while stopping":               {all(lateCall, stoppedUntil(35)), Drained},
		"a late call after a stop and a start":     {all(lateCall, stoppedUntil(25)), ""},
		"a late call through a hidden copy":        {all(lateCall, throughCopy, outage(CopyOf("lb"), 40, false)), Drained},
		"a late call through a named copy":         {all(lateCall, throughCopy, outage(CopyOf("lb"), 40, false), warned(cutOff)), ""},
		"a late call beside a named copy":          {all(lateCall, outage(CopyOf("lb"), 40, false), warned(cutOff)), Drained},
		"a warning with no fault":                  {all(warned(cutOff), outage("lb2", 40, false)), Trusted},
	} {
		history := sound()
		c.change(&history)
		found := Check(history)
		if (len(found) == 0) != (c.want == "") || slices.ContainsFunc(found, func(v Violation) bool { return v.Rule != c.want }) {
			t.Errorf("%s: found %+v, want %q", name, found, c.want)
		}
	}
}

func TestASeedFixesThePlan(t *testing.T) {
	cast := Cast{Brokers: []string{"a", "b", "c"}, Kinds: [][]string{{"worker"}, {"agent"}}, Agents: []string{"agent"}}
	plan := Plan(1, cast, 200, true)
	if !reflect.DeepEqual(plan, Plan(1, cast, 200, true)) || reflect.DeepEqual(plan, Plan(2, cast, 200, true)) {
		t.Error("the plan does not follow from its seed")
	}
	seen, accidents := map[Fault]bool{}, map[Accident]bool{}
	for _, round := range plan {
		accidents[round.Accident] = true
		for _, fault := range round.Faults {
			seen[fault] = true
		}
	}
	if want := 3*len(brokerActions) + 2*len(actions) + 1; len(seen) != want {
		t.Errorf("the plan has %d different faults, want all %d", len(seen), want)
	}
	if !accidents[Clone] || !accidents[Retire] || !accidents[Restore] {
		t.Errorf("the plan has only the accidents %v", accidents)
	}
}
