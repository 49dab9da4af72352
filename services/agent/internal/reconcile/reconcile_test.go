package reconcile

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// rig acts as the agent, with a driver that refuses any service with the upstream "bad".
type rig struct {
	*State
	t *testing.T
	// blames is set if the driver names the service that it refused.
	blames     bool
	acceptsBad bool
	serving    map[string]driver.Service
	applies    []driver.Change
	steps      uint64
}

func newRig(t *testing.T, saved ...Served) *rig {
	r := &rig{State: New("edge", saved), t: t, serving: map[string]driver.Service{}}
	for _, service := range r.Services() {
		r.serving[service.Definition.ID] = service
	}
	return r
}

func state(id, path string, addresses ...string) *events.Desired {
	desired := &events.Desired{Routes: []events.Route{{Group: "edge", Path: path}, {Group: "other", Path: "/elsewhere"}}}
	desired.Service = lbr.Service{ID: id, Groups: []string{"edge", "other"}}
	for _, address := range addresses {
		desired.Upstreams = append(desired.Upstreams, lbr.Upstream{Address: address})
	}
	return desired
}

func committed(id string, generation uint64, state *events.Desired) events.Target {
	return events.Target{ServiceID: id, Revision: events.Revision{Generation: generation}, State: state}
}

// command builds on the service's last known generation.
func (r *rig) command(id string, state *events.Desired) events.Command {
	r.steps++
	target := committed(id, r.service(id).wanted.Revision.Generation, state)
	target.Revision.Term, target.Revision.Step = 1, r.steps
	return events.Command{Target: target}
}

func (r *rig) apply(change driver.Change) (driver.Warnings, error) {
	r.applies = append(r.applies, change)
	next, warnings := maps.Clone(r.serving), driver.Warnings{}
	for _, service := range change.Put {
		id := service.Definition.ID
		if !r.acceptsBad && slices.Contains(service.Upstreams, lbr.Upstream{Address: "bad"}) {
			fault := &driver.Error{Step: driver.StepCheck, Err: errors.New(id + " is bad")}
			if r.blames {
				fault.ServiceID = id
			}
			return nil, fault
		}
		next[id] = service
		if change.SkipReload {
			warnings[id] = []driver.Warning{driver.NotReloaded}
		}
	}
	for _, id := range change.Remove {
		delete(next, id)
	}
	r.serving = next
	return warnings, nil
}

// run feeds commands, applies all that waits, and returns the effects.
func (r *rig) run(commands ...events.Command) Effects {
	for _, command := range commands {
		r.Command(command)
	}
	r.applies = nil
	for step := r.Next(); step != nil; step = r.Next() {
		warnings, err := r.apply(step.Change)
		r.Done(step, warnings, err)
	}
	return r.Effects()
}

func (r *rig) report(commands ...events.Command) events.Report {
	r.t.Helper()
	reports := r.run(commands...).Reports
	if len(reports) != 1 {
		r.t.Fatalf("the reports are %+v", reports)
	}
	return reports[0]
}

// expect takes lines like "web /web a:1 b:1", where a service that lost its route has no path.
func (r *rig) expect(want ...string) {
	r.t.Helper()
	var got []string
	for id, service := range r.serving {
		words := []string{id}
		for _, route := range service.Routes {
			words = append(words, route.Path)
		}
		for _, upstream := range service.Upstreams {
			words = append(words, upstream.Address)
		}
		got = append(got, strings.Join(words, " "))
		if service.LostRoutes != (len(service.Routes) == 0) {
			r.t.Errorf("%s has LostRoutes wrong", id)
		}
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		r.t.Errorf("serving %q, want %q", got, want)
	}
}

func (r *rig) expectApplies(want int) {
	r.t.Helper()
	if len(r.applies) != want {
		r.t.Errorf("%d applies, want %d: %+v", len(r.applies), want, r.applies)
	}
}

func TestACommandIsAppliedOnceHoweverOftenItComes(t *testing.T) {
	r := newRig(t)
	command := r.command("web", state("web", "/web", "a:1"))
	if effects := r.run(command); len(effects.Save) != 1 || effects.Reports[0].Revision != command.Revision {
		t.Errorf("got %+v", effects)
	}
	r.report(command)
	r.expectApplies(0)
	r.Commit(committed("web", 1, state("web", "/web", "a:1")))
	if effects := r.run(); len(effects.Save)+len(effects.Reports)+len(r.applies) > 0 {
		t.Errorf("the commit of what is served cost %+v", effects)
	}
}

func TestAStaleCommandIsIgnoredEvenForAServiceThatIsGone(t *testing.T) {
	r := newRig(t)
	stale := r.command("web", state("web", "/web", "a:1"))
	r.Commit(committed("web", 1, nil))
	if effects := r.run(stale); len(effects.Reports) > 0 {
		t.Errorf("got %+v", effects)
	}
	r.expect()
}

func TestOnlyTheFaultyServicesAreRefused(t *testing.T) {
	for blames, mostApplies := range map[bool]int{true: 5, false: 30} {
		r := newRig(t)
		r.blames = blames
		for i := range 100 {
			id, address := fmt.Sprint(i), "a:1"
			if i == 17 || i == 70 {
				address = "bad"
			}
			r.Command(r.command(id, state(id, "/"+id, address)))
		}
		var refusals []string
		reports := r.run().Reports
		for _, report := range reports {
			if report.Refusal != nil {
				refusals = append(refusals, report.ServiceID+": "+report.Refusal.Reason[len(report.Refusal.Reason)-9:])
			}
		}
		slices.Sort(refusals)
		if len(reports) != 100 || len(r.serving) != 98 || fmt.Sprint(refusals) != "[17: 17 is bad 70: 70 is bad]" || len(r.applies) > mostApplies {
			t.Errorf("%d reports and %d applies left %d served, and refused %q", len(reports), len(r.applies), len(r.serving), refusals)
		}
	}
}

func TestARefusedCommandIsTriedAgainAloneAndOnlyForANewAttempt(t *testing.T) {
	r := newRig(t)
	command := r.command("web", state("web", "/web", "bad"))
	r.run(command)
	if r.report(command).Refusal == nil {
		t.Error("the refusal was forgotten")
	}
	r.expectApplies(0)
	command.Attempt, r.acceptsBad = 1, true
	r.run(command, r.command("other", state("other", "/other", "a:1")))
	r.expectApplies(2)
	if report := r.report(command); report.Refusal != nil || report.Attempt != 1 {
		t.Errorf("got %+v", report)
	}
}

func TestAFlagHoldsOnlyIfEveryoneInTheBatchAsks(t *testing.T) {
	r := newRig(t)
	skipping := func(id string, reloadToo bool) events.Command {
		command := r.command(id, state(id, "/"+id, "a:1"))
		command.SkipCheck, command.SkipReload = true, reloadToo
		return command
	}
	r.run(skipping("a", true), skipping("b", false))
	if !r.applies[0].SkipCheck || r.applies[0].SkipReload {
		t.Errorf("got %+v", r.applies)
	}
	// What is not loaded is checked, or it could fail another service's change.
	r.run(skipping("a", true), skipping("b", true))
	if r.applies[0].SkipCheck || !r.applies[0].SkipReload {
		t.Errorf("got %+v", r.applies)
	}
	r.Commit(committed("c", 1, state("c", "/c")))
	r.run(skipping("a", true))
	if r.applies[0].SkipCheck || r.applies[0].SkipReload {
		t.Errorf("got %+v", r.applies)
	}
}

func TestAServiceWithNoUpstreamsLosesItsRouteAndGetsItBack(t *testing.T) {
	r := newRig(t, Served{Target: committed("old", 1, state("old", "/shop"))})
	r.run(r.command("new", state("new", "/shop", "bad")))
	r.expect("old /shop")
	r.run(r.command("new", state("new", "/shop", "a:1")))
	r.expectApplies(1)
	r.run(r.command("old", state("old", "/shop")))
	r.expect("new /shop a:1", "old")
	r.run(r.command("new", nil))
	r.expect("old /shop")
}

func TestAHandOverIsOneStepAndDrainsUnderTheNewName(t *testing.T) {
	r := newRig(t, Served{Target: committed("old", 1, state("old", "/shop", "a:1", "b:1"))})
	handOver := func(addresses ...string) events.Command {
		command := r.command("new", state("new", "/shop", addresses...))
		command.Replaced = new(r.command("old", nil).Target)
		return command
	}
	r.run(r.command("healthy", state("healthy", "/i", "c:1")), handOver("bad"))
	r.expect("healthy /i c:1", "old /shop a:1 b:1")

	if report := r.report(handOver("b:1")); !slices.Equal(report.Draining, []string{"a:1"}) {
		t.Errorf("got %+v", report)
	}
	r.expectApplies(1)
	r.expect("healthy /i c:1", "new /shop b:1")
}

func TestAnUpstreamThatLeavesServiceDrainsLikeARemoval(t *testing.T) {
	all := state("web", "/web", "a:1", "b:1", "c:1", "c:1")
	r := newRig(t, Served{Target: committed("web", 1, all)})
	next := state("web", "/web", "a:1", "b:1", "c:1", "c:1")
	// c:1 stays in service through its other upstream group.
	next.Upstreams[0].Weight, next.Upstreams[1].Drained, next.Upstreams[2].Weight = lbr.NewWeight(0), true, lbr.NewWeight(0)
	if report := r.report(r.command("web", next)); !slices.Equal(report.Draining, []string{"a:1", "b:1"}) {
		t.Errorf("got %+v", report)
	}
	r.expect("web /web c:1")
	if report := r.report(r.command("web", state("web", "/web", "c:1"))); !slices.Equal(report.Draining, []string{"a:1", "b:1"}) {
		t.Errorf("a removal does not wait for the calls that are still open: %+v", report)
	}
	if report := r.report(r.command("web", all)); len(report.Draining) > 0 {
		t.Errorf("an address that is back in service still drains: %+v", report)
	}
}

func TestDrainingShrinksButNotForAnEarlierRemoval(t *testing.T) {
	r := newRig(t, Served{Target: committed("web", 1, state("web", "/web", "a:1", "b:1"))})
	r.run(r.command("web", state("web", "/web", "b:1")))
	earlier := r.Drains()[0]
	if report := r.report(r.command("web", state("web", "/web", "a:1", "b:1"))); len(report.Draining) > 0 {
		t.Errorf("an address that is back still drains: %+v", report)
	}
	r.run(r.command("web", nil))
	drains := r.Drains()
	r.Drained(earlier)
	r.Drained(drains[1])
	if report := r.report(); !slices.Equal(report.Draining, []string{"a:1"}) {
		t.Errorf("got %+v", report)
	}

	restarted := newRig(t, r.AllServed()...)
	if drains := restarted.Drains(); len(drains) != 1 || drains[0].Address != "a:1" {
		t.Errorf("after a restart the drains are %+v", drains)
	}
}

func TestARemovalWithNoReloadDrainsOnlyOnceItIsLoaded(t *testing.T) {
	r := newRig(t, Served{Target: committed("web", 1, state("web", "/web", "a:1", "b:1", "c:1"))})
	r.run(r.command("web", state("web", "/web", "b:1", "c:1")))
	unloaded := r.command("web", state("web", "/web", "c:1"))
	unloaded.SkipReload = true
	if report := r.report(unloaded); !slices.Equal(report.Draining, []string{"a:1"}) {
		t.Errorf("got %+v", report)
	}
	if report := r.report(r.command("web", unloaded.State)); !slices.Equal(report.Draining, []string{"a:1", "b:1"}) {
		t.Errorf("got %+v", report)
	}
}

func TestAWarningActsByItsCodeAndIsReportedAsInTheFirstRelease(t *testing.T) {
	const firstRelease = "the change is stored but not live, because of noReload: it takes effect at the next reload"
	for _, c := range []struct {
		warning  driver.Warning
		text     string
		draining []string
	}{
		{driver.NotReloaded, firstRelease, nil},
		{driver.Warning{Code: driver.WarnNotReloaded, Text: "reworded"}, "reworded", nil},
		{driver.Warning{Code: driver.WarnIgnored, Text: firstRelease}, firstRelease, []string{"a:1"}},
	} {
		r := newRig(t, Served{Target: committed("web", 1, state("web", "/web", "a:1"))})
		r.Command(r.command("web", state("web", "/web", "b:1")))
		r.Done(r.Next(), driver.Warnings{"web": {c.warning}}, nil)
		if report := r.report(); !slices.Equal(report.Warnings, []string{c.text}) || !slices.Equal(report.Draining, c.draining) {
			t.Errorf("%v gave the report %+v", c.warning, report)
		}
	}
}

func TestACommitThatIsRefusedLeavesTheAgentBehindUntilARetryWorks(t *testing.T) {
	r := newRig(t, Served{Target: committed("web", 1, state("web", "/web", "a:1"))})
	r.run(r.command("web", state("web", "/web", "bad")))
	if err := r.Behind(); err != nil {
		t.Errorf("a refused command is no lag: %v", err)
	}
	r.Commit(committed("web", 2, state("web", "/web", "bad")))
	r.run()
	// The worker must not take the upstream that is still served for drained.
	if report := r.report(r.command("web", state("web", "/web", "bad"))); r.Behind() == nil || !slices.Equal(report.Draining, []string{"a:1"}) {
		t.Errorf("got %+v and %v", report, r.Behind())
	}
	r.acceptsBad = true
	r.Retry()
	r.run()
	if r.Behind() != nil {
		t.Error(r.Behind())
	}
	r.expect("web /web bad")
}

func TestAnotherStoreKeepsOnlyWhatItHas(t *testing.T) {
	r := newRig(t, Served{Target: committed("a", 7, state("a", "/a", "a:1"))}, Served{Target: committed("b", 7, state("b", "/b", "b:1"))})
	if id, found := r.Ahead(Snapshot{{Target: committed("a", 7, nil)}, {Target: committed("b", 6, nil)}}); id != "b" || !found {
		t.Errorf("got %q", id)
	}
	r.Reset()
	r.Commit(committed("b", 1, state("b", "/b", "c:1")))
	r.run()
	r.expectApplies(1)
	r.expect("b /b c:1")
}

func TestOnlyAChangeThatCanBeRevertedHasAGeneration(t *testing.T) {
	web := state("web", "/web", "a:1")
	for name, c := range map[string]struct {
		then func(*rig)
		want uint64
	}{
		"a revert":                        {func(r *rig) { r.Command(r.command("web", nil)) }, 1},
		"the commit of a missed revert":   {func(r *rig) { r.Commit(committed("web", 1, nil)) }, 1},
		"a deletion":                      {func(r *rig) { r.Commit(committed("web", 1, web)); r.Command(r.command("web", nil)) }, 2},
		"the commit of a missed deletion": {func(r *rig) { r.Commit(committed("web", 2, nil)) }, 0},
		"a command merged with a commit": {func(r *rig) {
			r.Commit(committed("web", 3, state("web", "/other", "a:1")))
			r.Command(r.command("web", web))
		}, 0},
	} {
		r := newRig(t)
		r.run(r.command("web", web))
		first := r.applies[0].Generations["web"]
		c.then(r)
		r.run()
		if got := r.applies[0].Generations["web"]; first != 1 || got != c.want {
			t.Errorf("the first command has generation %d, and %s has %d; want 1 and %d", first, name, got, c.want)
		}
	}
}

func TestAFallBackTakesNoRouteFromItsNewOwner(t *testing.T) {
	saved := Served{Target: committed("web", 1, state("web", "/web", "a:1"))}
	r := newRig(t, saved)
	r.Commit(committed("web", 2, state("web", "/moved", "bad")))
	r.Commit(committed("next", 1, state("next", "/web", "b:1")))
	r.SkipSteps()
	r.Started(map[string]error{"web": errors.New("web is bad")})
	if _, done := r.FallBack(saved); done != nil || len(r.Services()) != 1 || r.Services()[0].LostRoutes {
		t.Errorf("it serves %+v", r.Services())
	}
}
