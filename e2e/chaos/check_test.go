package chaos

import (
	"fmt"
	"reflect"
	"slices"
	"testing"
	"time"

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

// breach is a change to a sound history, and the only rule that it breaks, if any.
type breach struct {
	change func(*History)
	want   Rule
}

func all(changes ...func(*History)) func(*History) {
	return func(h *History) {
		for _, change := range changes {
			change(h)
		}
	}
}

func expectBreaches(t *testing.T, base func() History, breaches map[string]breach) {
	t.Helper()
	for name, b := range breaches {
		history := base()
		b.change(&history)
		found := Check(history)
		if (len(found) == 0) != (b.want == "") || slices.ContainsFunc(found, func(v Violation) bool { return v.Rule != b.want }) {
			t.Errorf("%s: found %+v, want %q", name, found, b.want)
		}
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
	expectBreaches(t, sound, map[string]breach{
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
	})
}

// staged is a history in which web's dead upstream d fails its gate, the removal of a goes before the rollout of c,
// the bad version e is rolled back, f is superseded by its own removal, and b is drained and comes back.
func staged() History {
	ends := func(at Moment, state lbr.State, message string) []Answer {
		return []Answer{{At: at - 8, State: lbr.Waiting, AtGate: true}, {At: at, State: state, Message: message}}
	}
	history := History{
		Requests: []*Request{
			{Add: "a", Posted: 1, Answers: ends(10, lbr.Success, "")},
			{Add: "b", Posted: 11, Answers: ends(20, lbr.Success, "")},
			{Add: "d", Remove: []string{"a"}, Gated: true, Version: Dead, Posted: 21, Answers: ends(30, lbr.Failed, "Health check failed")},
			{Add: "c", Remove: []string{"a"}, Gated: true, Posted: 31, Answers: ends(60, lbr.Success, "")},
			{Remove: []string{"a"}, Posted: 35, Answers: ends(45, lbr.Success, "")},
			{Add: "e", Remove: []string{"b"}, Gated: true, Version: Bad, Posted: 61, Answers: ends(70, lbr.Failed, "Rollout failed")},
			{Add: "f", Remove: []string{"b"}, Gated: true, Posted: 71, Answers: ends(90, lbr.Failed, "Superseded by request web-7, which")},
			{Remove: []string{"f"}, Posted: 75, Answers: ends(85, lbr.Success, "")},
			{Remove: []string{"b"}, Posted: 91, Answers: ends(100, lbr.Success, "")},
			{Add: "b", Gated: true, Posted: 110, Answers: ends(120, lbr.Success, "")},
		},
		Passes: map[string][]Moment{"b": {12, 115}, "c": {34}, "e": {62}, "f": {72}},
		End: End{
			Committed: map[string]Committed{"web": {"/web", []string{"b", "c"}}},
			Locks:     []string{"/web"},
			Served:    map[string]map[string][]string{"lb": {"/web": {"b", "c"}}},
			Weighted:  map[string][]string{"web": {"c", "b"}},
		},
	}
	for i, r := range history.Requests {
		r.ID, r.Service = fmt.Sprint("web-", i), "web"
	}
	return history
}

func TestTheCheckerJudgesGatesAndRollouts(t *testing.T) {
	call := func(upstream string, at Moment) func(*History) {
		return func(h *History) {
			h.Calls = append(h.Calls, Call{Span: Span{at, at}, Agent: "lb", Service: "web", Upstream: upstream, Served: at})
		}
	}
	says := func(request int, message string) func(*History) {
		return func(h *History) { h.Requests[request].Answers[1].Message = message }
	}
	namesAgent := func(request int) func(*History) {
		return func(h *History) {
			h.Requests[request].Answers[1].Warnings, h.Outages = []string{cutOff}, []Outage{{Span: Span{0, 200}, Agent: "lb"}}
		}
	}
	slowRemoval := func(rounds ...Span) func(*History) {
		return func(h *History) {
			h.Requests[3].Answers[1].At, h.Requests[4].Answers[1].At, h.Rounds = time.Minute, time.Minute, rounds
		}
	}
	expectBreaches(t, staged, map[string]breach{
		"calls in their time":               {all(call("a", 40), call("c", 40), call("e", 65), call("f", 80), call("b", 95), call("b", 116)), ""},
		"a call to a dead upstream":         {call("d", 25), Gated},
		"a call before the pass":            {call("c", 33), Gated},
		"a call before an undrain's pass":   {call("b", 112), Gated},
		"a success with no pass":            {func(h *History) { delete(h.Passes, "c") }, Gated},
		"a call after a failed rollout":     {call("e", 71), Drained},
		"the same, with a warning":          {all(call("e", 71), namesAgent(5)), ""},
		"a call after a removal went first": {call("a", 50), Drained},
		"a call to a superseded upstream":   {call("f", 87), Drained},
		"a call to a drained upstream":      {call("b", 105), Drained},
		"the same, with its warning":        {all(call("b", 105), namesAgent(8)), ""},
		"a sound upstream fails its gate":   {func(h *History) { h.Requests[2].Version = "" }, Unharmed},
		"a sound version is rolled back":    {func(h *History) { h.Requests[5].Version = "" }, Unharmed},
		"a bad version fails otherwise":     {says(5, "Timed out"), Unharmed},
		"superseded by another removal":     {says(6, "Superseded by request web-8, which"), Unharmed},
		"a removal that waits":              {slowRemoval(), Prompt},
		"a removal that waits after faults": {slowRemoval(Span{0, 30 * time.Second}), Prompt},
		"a removal that waits in faults":    {slowRemoval(Span{0, 20 * time.Second}, Span{30 * time.Second, never}), ""},
		"a stored rollout left over":        {func(h *History) { h.End.Splits = []string{"web"} }, NoSplit},
		"a split left in the weights":       {func(h *History) { h.End.Weighted["web"] = []string{"b", "c", "e"} }, NoSplit},
		"a split left on an agent":          {func(h *History) { h.End.Served["lb"]["/web"] = []string{"b", "c", "e"} }, Converged},
		"a dead upstream succeeds": {func(h *History) {
			h.Requests[2].end(lbr.Success)
			h.Requests[3].Remove = []string{"d"}
		}, Gated},
	})
}

func TestOnlyAFaultBetweenTwoAnswersCountsAsMidStep(t *testing.T) {
	history := staged()
	rollout := history.Requests[3]
	rollout.Answers = []Answer{{At: 35, Step: 1}, {At: 50, Step: 2}, rollout.Answers[1]}
	history.Strikes = []Strike{{Fault{Kill, "worker-1"}, 40}, {Fault{Pause, "nginx"}, 41}, {Fault{Kill, "haproxy"}, 55}}
	want := Tally{Results: map[string]int{"SUCCESS": 1}, Struck: 1, Killed: map[string]int{"worker": 1}}
	if got := history.Rollouts(); !reflect.DeepEqual(got, want) {
		t.Errorf("the rollouts are %v, want %v", got, want)
	}
	if got := history.Gates(); got.Struck != 0 || got.Results["dead/FAILED"] != 1 || got.Results["superseded"] != 1 {
		t.Errorf("the gates are %v", got)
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
