package chaos

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Rule is a promise that a history can break.
type Rule string

// The rules.
const (
	Kept      Rule = "no answered request is lost"
	OneEnding Rule = "a request has one final state, which never changes"
	Unharmed  Rule = "no fault fails a request"
	Ordered   Rule = "a service's requests take effect in order"
	OneOwner  Rule = "a route has one owner"
	NoLeak    Rule = "no lock outlives its reason"
	Converged Rule = "every agent serves the committed state"
	Answered  Rule = "no call fails through a proxy that was left running"
	Drained   Rule = "an upstream gets no calls once it may be killed" // but through a proxy that the answer names
	Trusted   Rule = "no healthy agent is called cut off"
	Gated     Rule = "an upstream is in service only after it has passed its health check"
	Prompt    Rule = "no removal waits behind a gate or a rollout"
	NoSplit   Rule = "no split outlives its request"
)

// Violation is one breach of a rule.
type Violation struct {
	Rule   Rule
	Detail string
}

type checker struct {
	History
	byService  map[string][]*Request
	violations []Violation
}

// Check returns every breach of a rule in a history.
func Check(history History) []Violation {
	c := &checker{History: history, byService: map[string][]*Request{}}
	for _, r := range history.Requests {
		c.byService[r.Service] = append(c.byService[r.Service], r)
	}
	for _, r := range history.Requests {
		c.checkAnswers(r)
		c.checkWarnings(r)
	}
	c.checkOrder()
	c.checkOwners()
	c.checkEnd()
	c.checkStages()
	c.checkCalls()
	return c.violations
}

func (c *checker) violate(rule Rule, format string, args ...any) {
	c.violations = append(c.violations, Violation{rule, fmt.Sprintf(format, args...)})
}

func (c *checker) checkAnswers(r *Request) {
	ending, ended := r.ending()
	for _, answer := range r.Answers {
		switch {
		case answer.State == "" && ended && answer.At > ending.At && c.Retention > 0 && answer.At > r.Posted+c.Retention:
		case answer.State == "":
			c.violate(Kept, "%s was not found at %v", r.ID, answer.At)
		case ended && answer.At > ending.At && (answer.State != ending.State || answer.Message != ending.Message):
			c.violate(OneEnding, "%s was %+v, and then %+v", r.ID, ending, answer)
		}
	}
	switch {
	case !ended:
		c.violate(OneEnding, "%s never ended: %+v", r.ID, r.Answers)
	case ending.State == lbr.Success, ending.State == lbr.Canceled && r.Withdrawn, ending.State == lbr.Invalid && r.Contested:
	case ending.State == lbr.Failed && c.deserved(r, ending):
	default:
		c.violate(Unharmed, "%s ended %+v", r.ID, ending)
	}
}

// warnsAbout reports whether a final answer warns that an agent did not confirm the change.
func warnsAbout(ending Answer, agent string) bool {
	return slices.ContainsFunc(ending.Warnings, func(warning string) bool {
		words := strings.Fields(strings.ReplaceAll(warning, ",", " "))
		return slices.Contains(words, "default/"+nameOf(agent)) &&
			(strings.Contains(warning, "cut off and unconfirmed") || strings.Contains(warning, "the drain deadline"))
	})
}

func (c *checker) checkWarnings(r *Request) {
	ending, _ := r.ending()
	for agent := range c.End.Served {
		if warnsAbout(ending, agent) && !slices.ContainsFunc(c.Outages, func(o Outage) bool {
			return nameOf(o.Agent) == agent && o.overlaps(Span{r.Posted, ending.At})
		}) {
			c.violate(Trusted, "%s ended %+v, though nothing had been done to %s", r.ID, ending, agent)
		}
	}
}

// apply returns the sorted upstreams that a service has once a request has ended.
func (r *Request) apply(upstreams []string) []string {
	switch {
	case !r.succeeded():
		return upstreams
	case r.Delete:
		return nil
	}
	upstreams = slices.DeleteFunc(slices.Clone(upstreams), func(address string) bool { return slices.Contains(r.Remove, address) })
	if r.Add != "" {
		upstreams = append(upstreams, r.Add)
	}
	return slices.Compact(sorted(upstreams))
}

func sorted(texts []string) []string { return slices.Sorted(slices.Values(texts)) }

func (c *checker) checkOrder() {
	states := map[string][][]string{} // by service, after each number of its requests
	readings := slices.Clone(c.Readings)
	for service, requests := range c.byService {
		states[service] = [][]string{nil}
		for i, r := range requests {
			states[service] = append(states[service], r.apply(states[service][i]))
		}
		readings = append(readings, Reading{service, len(requests), c.End.Committed[service].Upstreams})
	}
	for _, reading := range readings {
		if want := states[reading.Service][reading.After]; !slices.Equal(sorted(reading.Upstreams), want) {
			c.violate(Ordered, "after %d requests %s had %v, want %v", reading.After, reading.Service, reading.Upstreams, want)
		}
	}
}

// pathHold is one service's hold on a contested path.
type pathHold struct {
	claim *Request
	// The true hold includes the span surely, and is included in the span perhaps.
	surely, perhaps Span
}

func (c *checker) pathHolds() (all []pathHold) {
	for _, requests := range c.byService {
		for i, claim := range requests {
			if !claim.Contested || !claim.succeeded() {
				continue
			}
			granted, _ := claim.ending()
			t := pathHold{claim, Span{granted.At, never}, Span{claim.Posted, never}}
			if j := slices.IndexFunc(requests[i:], func(r *Request) bool { return r.Delete && r.succeeded() }); j >= 0 {
				released, _ := requests[i+j].ending()
				t.surely.Until, t.perhaps.Until = requests[i+j].Posted, released.At
			}
			all = append(all, t)
		}
	}
	return all
}

func (c *checker) checkOwners() {
	pathHolds := c.pathHolds()
	for i, a := range pathHolds {
		for _, b := range pathHolds[:i] {
			if a.claim.Path == b.claim.Path && a.surely.overlaps(b.surely) {
				c.violate(OneOwner, "%s and %s both held %s", a.claim.ID, b.claim.ID, a.claim.Path)
			}
		}
	}
	for _, r := range c.Requests {
		ending, _ := r.ending()
		if r.Contested && ending.State == lbr.Invalid && !slices.ContainsFunc(pathHolds, func(t pathHold) bool {
			return t.claim.Path == r.Path && t.perhaps.overlaps(Span{r.Posted, ending.At})
		}) {
			c.violate(NoLeak, "%s was refused %s, which no one held: %+v", r.ID, r.Path, ending)
		}
	}
}

func (c *checker) checkEnd() {
	routed := map[string][]string{}
	for _, service := range c.End.Committed {
		if routed[service.Path] != nil {
			c.violate(OneOwner, "two services are committed on %s", service.Path)
		}
		routed[service.Path] = sorted(service.Upstreams)
	}
	if want := slices.Sorted(maps.Keys(routed)); !slices.Equal(sorted(c.End.Locks), want) {
		c.violate(NoLeak, "the locks are %v, and the routes %v", c.End.Locks, want)
	}
	for agent, served := range c.End.Served {
		if !maps.EqualFunc(served, routed, func(got, want []string) bool { return slices.Equal(sorted(got), want) }) {
			c.violate(Converged, "%s serves %v, want %v", agent, served, routed)
		}
	}
}

// servingPeriod is one period in which an upstream belongs to a service.
type servingPeriod struct {
	// passed is when it passed its gate, if it has one.
	posted, passed Moment
	// over holds each answer on which a scheduler would kill the upstream. A later request's may come first.
	over []Answer
}

type placement struct{ service, upstream string }

func (c *checker) servingPeriods() map[placement][]servingPeriod {
	servingPeriods := map[placement][]servingPeriod{}
	for service, requests := range c.byService {
		for i, r := range requests {
			if r.Add == "" {
				continue
			}
			period := servingPeriod{posted: r.Posted, over: removalsOf(r.Add, requests[i+1:])}
			if r.Gated {
				period.passed = c.passedAt(r)
			}
			if ending, ended := r.ending(); ended && !r.succeeded() {
				period.over = append(period.over, ending)
			}
			servingPeriods[placement{service, r.Add}] = append(servingPeriods[placement{service, r.Add}], period)
		}
	}
	return servingPeriods
}

// removalsOf returns the endings of the requests that removed an upstream, until one added it again.
func removalsOf(upstream string, requests []*Request) (endings []Answer) {
	for _, r := range requests {
		switch ending, _ := r.ending(); {
		case ending.State != lbr.Success:
		case r.Add == upstream:
			return endings
		case r.Delete || slices.Contains(r.Remove, upstream):
			endings = append(endings, ending)
		}
	}
	return endings
}

// allows reports whether a call came within the period, or is excused by one of its agent's outages.
func (p servingPeriod) allows(call Call, outages []Outage) bool {
	return p.posted <= call.Served && !slices.ContainsFunc(p.over, func(ending Answer) bool {
		return call.Served > ending.At && !slices.ContainsFunc(outages, func(o Outage) bool { return o.excuses(call, ending) })
	})
}

func (c *checker) checkCalls() {
	servingPeriods := c.servingPeriods()
	for _, call := range c.Calls {
		outages := slices.DeleteFunc(slices.Clone(c.Outages), func(o Outage) bool { return o.Agent != call.Agent || !o.overlaps(call.Span) })
		periods := slices.DeleteFunc(slices.Clone(servingPeriods[placement{call.Service, call.Upstream}]),
			func(p servingPeriod) bool { return !p.allows(call, outages) })
		switch {
		case call.Upstream == "":
			if !slices.ContainsFunc(outages, func(o Outage) bool { return o.Restarted }) {
				c.violate(Answered, "%+v", call)
			}
		case len(periods) == 0:
			c.violate(Drained, "%+v", call)
		case !slices.ContainsFunc(periods, func(p servingPeriod) bool { return p.passed <= call.Served }):
			c.violate(Gated, "%+v", call)
		}
	}
}

// excuses reports whether a call may reach an upstream after the answer that let it be killed. That answer must name
// the agent, unless the agent had stopped cleanly: it then routed nothing, and starts from its own disk.
func (o Outage) excuses(call Call, ending Answer) bool {
	return o.From <= ending.At && (warnsAbout(ending, call.Agent) || o.Back > 0 && call.Served >= o.Back)
}
