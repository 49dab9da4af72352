package backup

import (
	"cmp"
	"fmt"
	"net/url"
	"reflect"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/platform/plainjson"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Target is the Ballast that is imported into.
type Target struct {
	Backup
	// LiveGroups lists those of the [Source.Groups] that have a live agent.
	LiveGroups []string
}

// Plan lists the changes that import a source into a target.
type Plan struct {
	// Stages run in order. The changes of one stage may run concurrently.
	Stages [stages][]Change
	// Equal counts what the target already has.
	Equal int
	// Failures lists what will not be tried.
	Failures []Failure
}

const (
	// Services with no upstreams hold no locks, so they may share a path with one that does, if they come before it.
	emptyStage = iota
	// A service that is overwritten may free a path for a new one.
	overwriteStage
	lastStage
	stages
)

// Change imports one service, alias or target count.
type Change struct {
	Subject string
	// Calls are made in order, each after the previous one has succeeded.
	Calls []Call
}

// Call is a POST to the API, which is safe to repeat.
type Call struct {
	Path string
	Body []byte
	// Queued is set if the answer is a response, which may not be final yet.
	Queued bool
}

// Groups returns the groups that must have a live agent before the whole source can be imported.
func (s *Source) Groups() (groups []string) {
	if s.IsBackup() {
		return nil
	}
	for _, service := range s.Services {
		groups = append(groups, service.Service.Groups...)
	}
	return lists.Union(groups)
}

// NewPlan does not change what the target has with other content, unless overwrite is set.
// Its request ids start with run, which must be new: an id that has failed stays failed.
func NewPlan(source Source, target Target, overwrite bool, run string) Plan {
	p := planner{Plan: Plan{Failures: slices.Clone(source.Unreadable)}, overwrite: overwrite, run: run}
	services := index(target.Services, func(s events.Desired) string { return s.Service.ID })
	for _, service := range source.Services {
		p.addService(service, services[service.Service.ID], target.LiveGroups)
	}
	aliases := index(target.Aliases, func(a Alias) string { return a.Name })
	for _, alias := range source.Aliases {
		p.addAlias(alias, aliases[alias.Name])
	}
	counts := index(target.TargetCounts, func(c TargetCount) string { return c.Group })
	for _, count := range source.TargetCounts {
		p.addTargetCount(count, counts[count.Group])
	}
	return p.Plan
}

type planner struct {
	Plan
	overwrite bool
	run       string
	requests  int
}

// shouldOverwrite reports whether something that the target has should be written again. The difference is empty for none.
func (p *planner) shouldOverwrite(subject, difference string) bool {
	switch {
	case difference == "":
		p.Equal++
	case !p.overwrite:
		p.Failures = append(p.Failures, Failure{subject, "Ballast has it with " + difference + "; --overwrite replaces it"})
	default:
		return true
	}
	return false
}

func (p *planner) addService(want events.Desired, have *events.Desired, liveGroups []string) {
	change := Change{Subject: "service " + want.Service.ID}
	if have != nil && !p.shouldOverwrite(change.Subject, difference(want, *have)) {
		return
	}
	for _, group := range want.Service.Groups {
		// The request would wait until its timeout.
		if want.Routes == nil && !slices.Contains(liveGroups, group) {
			p.Failures = append(p.Failures, Failure{change.Subject, fmt.Sprintf("group %q has no live agent", group)})
			return
		}
	}
	for _, request := range requestsFor(want, have) {
		p.requests++
		request.ID = fmt.Sprintf("%s-%d", p.run, p.requests)
		if want.Routes == nil {
			change.Calls = append(change.Calls, Call{"/request", plainjson.Encode(request, ""), true})
		} else {
			change.Calls = append(change.Calls, Call{"/restore", plainjson.Encode(Restore{request, want.Routes}, ""), true})
		}
	}
	stage := lastStage
	if len(want.Upstreams) == 0 {
		stage = emptyStage
	} else if have != nil {
		stage = overwriteStage
	}
	p.Stages[stage] = append(p.Stages[stage], change)
}

func (p *planner) addAlias(want Alias, have *Alias) {
	subject, difference := fmt.Sprintf("alias %q", want.Name), ""
	want = Alias{want.Name, lists.Union(want.Groups), lists.Union(want.Domains), lists.Union(want.EdgeCacheDomains)}
	if have != nil && !reflect.DeepEqual(want, *have) {
		difference = "other groups or domains"
	}
	if have == nil || p.shouldOverwrite(subject, difference) {
		body := map[string][]string{"groups": want.Groups, "domains": want.Domains, "edgeCacheDomains": want.EdgeCacheDomains}
		call := Call{Path: "/aliases/" + Segment(want.Name), Body: plainjson.Encode(body, "")}
		p.Stages[lastStage] = append(p.Stages[lastStage], Change{subject, []Call{call}})
	}
}

func (p *planner) addTargetCount(want TargetCount, have *TargetCount) {
	subject, difference := fmt.Sprintf("the target count of group %q", want.Group), ""
	if have != nil && *have != want {
		difference = fmt.Sprintf("the value %d", have.Count)
	}
	if have == nil || p.shouldOverwrite(subject, difference) {
		call := Call{Path: fmt.Sprintf("/load-balancer/%s/count?count=%d", Segment(want.Group), want.Count)}
		p.Stages[lastStage] = append(p.Stages[lastStage], Change{subject, []Call{call}})
	}
}

// requestsFor returns the requests, without ids, that lead from have to want. Nearly always that is one.
func requestsFor(want events.Desired, have *events.Desired) (requests []lbr.Request) {
	maxBytes := limit.BodyBytes - len(plainjson.Encode(Restore{lbr.Request{Service: want.Service}, want.Routes}, "")) - limit.IDBytes
	if len(want.Upstreams) == 0 {
		// An empty replaceUpstreams changes nothing, and a request that only removes keeps the old definition.
		if have != nil {
			for _, part := range split(have.Upstreams, maxBytes) {
				requests = append(requests, lbr.Request{Service: want.Service, RemoveUpstreams: part})
			}
		}
		return append(requests, lbr.Request{Service: want.Service})
	}
	// Only replaceUpstreams leaves a blank requestId blank, so those go in the first part.
	upstreams := slices.SortedStableFunc(slices.Values(want.Upstreams), func(a, b lbr.Upstream) int { return cmp.Compare(a.RequestID, b.RequestID) })
	parts := split(upstreams, maxBytes)
	requests = []lbr.Request{{Service: want.Service, ReplaceUpstreams: parts[0]}}
	for _, part := range parts[1:] {
		requests = append(requests, lbr.Request{Service: want.Service, AddUpstreams: part})
	}
	return requests
}

// split cuts upstreams into parts of at most room bytes: a service can grow beyond what one request holds.
func split(upstreams []lbr.Upstream, maxBytes int) (parts [][]lbr.Upstream) {
	left := 0
	for _, upstream := range upstreams {
		size := len(plainjson.Encode(upstream, "")) // The newline stands in for a comma.
		if size > left {
			parts, left = append(parts, nil), maxBytes
		}
		parts[len(parts)-1], left = append(parts[len(parts)-1], upstream), left-size
	}
	return parts
}

// difference says how have differs from want, or is empty.
func difference(want, have events.Desired) string {
	switch {
	case !reflect.DeepEqual(want.Service, have.Service):
		return "another definition"
	case !sameUpstreams(want, have):
		return "other upstreams"
	case want.Routes != nil && !slices.Equal(want.Routes, have.Routes):
		return "other routes"
	default:
		return ""
	}
}

func sameUpstreams(want, have events.Desired) bool {
	key := func(upstream lbr.Upstream) [2]string { return [2]string{upstream.Address, upstream.Group} }
	stored := index(have.Upstreams, key)
	return len(want.Upstreams) == len(stored) && !slices.ContainsFunc(want.Upstreams, func(upstream lbr.Upstream) bool {
		other := stored[key(upstream)]
		if other != nil && want.Routes == nil && want.Service.PreResolveUpstreamDNS {
			// Ballast looks up what an ordinary request leaves blank.
			upstream.ResolvedAddress = cmp.Or(upstream.ResolvedAddress, other.ResolvedAddress)
		}
		return other == nil || *other != upstream
	})
}

// Segment makes a name into one segment of a URL's path, even if the name is "..".
func Segment(name string) string { return strings.ReplaceAll(url.PathEscape(name), ".", "%2E") }

func index[Key comparable, Item any](items []Item, key func(Item) Key) map[Key]*Item {
	byKey := make(map[Key]*Item, len(items))
	for i, item := range items {
		byKey[key(item)] = &items[i]
	}
	return byKey
}
