package machine_test

import (
	"maps"
	"reflect"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/feature"
)

// poison is an address, or the name of an option, that fails every agent's check.
const poison = "bad"

// allFeatures is what an agent of this release announces.
var allFeatures = feature.Worker()

// agent is a load balancer that keeps the agents' side of the protocol.
type agent struct {
	events.Presence
	world *world
	inbox []events.Command

	// stalled agents leave their inbox alone.
	stalled bool
	// refusals is how many more changes the agent will refuse, whatever they are.
	refusals int
	template string
	warning  string

	revisions map[string]events.Revision
	serving   map[string]*events.Desired
	reports   map[string]events.Report
	probes    map[uint64]events.Probe
	calls     []*call
}

// call is an open call to an upstream.
type call struct {
	service, address string
	// leftAt is when the address left the service, on the world's logical clock, or zero.
	leftAt int
}

func (a *agent) String() string { return a.Agent.Group + "/" + a.Name }

func (a *agent) live() bool { return a.Liveness == events.Live }

// view is what the agent serves of a state.
func (a *agent) view(state *events.Desired) *events.Desired {
	if !slices.Contains(groupsOf(state), a.Agent.Group) {
		return nil
	}
	return state
}

func (a *agent) serves(serviceID string, state *events.Desired) bool {
	return reflect.DeepEqual(a.serving[serviceID], a.view(state))
}

// handle answers a command, unless it is stale.
func (a *agent) handle(command events.Command) {
	if command.Revision.Compare(a.revisions[command.ServiceID]) < 0 {
		return
	}
	report := a.reports[command.ServiceID]
	if report.Revision != command.Revision || (report.Refusal != nil && report.Attempt < command.Attempt) {
		targets := []events.Target{command.Target}
		if other := command.Replaced; other != nil && other.Revision.Compare(a.revisions[other.ServiceID]) >= 0 {
			targets = append(targets, *other)
		}
		report = events.Report{Agent: a.Agent, ServiceID: command.ServiceID, Revision: command.Revision, Attempt: command.Attempt}
		report.Refusal = a.apply(targets, command.ForceReload)
		if report.Refusal == nil && a.warning != "" {
			report.Warnings = []string{a.warning}
		}
	}
	a.report(report)
}

func (a *agent) report(report events.Report) {
	report.Draining = a.draining(report.ServiceID)
	report.OpenCalls = map[string]int{}
	for _, c := range a.calls {
		if c.service == report.ServiceID && c.leftAt != 0 {
			report.OpenCalls[c.address]++
		}
	}
	a.reports[report.ServiceID] = report
	if a.live() {
		a.world.reports = append(a.world.reports, report)
	}
}

// probe tries the upstreams that the agent has been asked to.
func (a *agent) probe() {
	for _, request := range slices.Sorted(maps.Keys(a.probes)) {
		report := events.ProbeReport{Agent: a.Agent, Request: request, Faults: map[string]string{}}
		for _, address := range addressesOf(a.probes[request].Upstreams) {
			if a.world.down[address] || a.world.down[a.String()+">"+address] {
				report.Faults[address] = "connection refused"
			} else {
				report.Passed = append(report.Passed, address)
			}
		}
		if len(a.probes[request].Upstreams) == 0 {
			delete(a.probes, request)
		} else if a.live() && !a.stalled {
			a.world.probeReports = append(a.world.probeReports, report)
		}
	}
}

// follow takes the committed records that the agent has not seen.
func (a *agent) follow() {
	services := slices.Clone(a.world.erased)
	for _, id := range slices.Sorted(maps.Keys(a.world.services)) {
		services = append(services, a.world.services[id])
	}
	for _, service := range services {
		if target := service.Target(); target.Revision.Compare(a.revisions[service.ID]) > 0 {
			a.apply([]events.Target{target}, false)
		}
	}
}

func (a *agent) apply(targets []events.Target, force bool) *events.Refusal {
	for _, target := range targets {
		a.revisions[target.ServiceID] = target.Revision
	}
	if !force && !slices.ContainsFunc(targets, func(t events.Target) bool { return !a.serves(t.ServiceID, t.State) }) {
		return nil
	}
	for _, target := range targets {
		if refusal := a.check(a.view(target.State)); refusal != nil {
			return refusal
		}
	}
	if a.refusals > 0 {
		a.refusals--
		return &events.Refusal{Reason: "reload: disk full"}
	}
	for _, target := range targets {
		a.serving[target.ServiceID] = a.view(target.State)
	}
	for _, c := range a.calls {
		a.reroute(c, targets)
	}
	return nil
}

func (a *agent) check(state *events.Desired) *events.Refusal {
	switch {
	case state == nil:
		return nil
	case state.Service.TemplateName != "" && state.Service.TemplateName != a.template:
		return &events.Refusal{Reason: "MissingTemplateException: " + state.Service.TemplateName, MissingTemplate: true}
	case state.Service.Options[poison] != nil || hasAddress(state, poison):
		return &events.Refusal{Reason: "check: bad config"}
	default:
		return nil
	}
}

// reroute notes whether a call's address has left. What leaves in a replacement counts under the first service.
func (a *agent) reroute(c *call, targets []events.Target) {
	if !slices.ContainsFunc(targets, func(t events.Target) bool { return t.ServiceID == c.service }) {
		return
	}
	for _, target := range targets {
		if slices.Contains(addressesOf(lbr.InService(upstreamsOf(a.serving[target.ServiceID]))), c.address) {
			c.service, c.leftAt = target.ServiceID, 0
			return
		}
	}
	if c.leftAt == 0 {
		c.service, c.leftAt = targets[0].ServiceID, a.world.tick()
	}
}

func (a *agent) draining(serviceID string) (addresses []string) {
	for _, c := range a.calls {
		if c.service == serviceID && c.leftAt != 0 {
			addresses = append(addresses, c.address)
		}
	}
	slices.Sort(addresses)
	return slices.Compact(addresses)
}

func (a *agent) hangUp(c *call) {
	a.calls = slices.DeleteFunc(a.calls, func(other *call) bool { return other == c })
	if report, ok := a.reports[c.service]; ok && c.leftAt != 0 {
		a.report(report)
	}
}

func groupsOf(state *events.Desired) []string {
	if state == nil {
		return nil
	}
	return state.Service.Groups
}

func upstreamsOf(state *events.Desired) []lbr.Upstream {
	if state == nil {
		return nil
	}
	return state.Upstreams
}

func addressesOf(upstreams []lbr.Upstream) (addresses []string) {
	for _, upstream := range upstreams {
		addresses = append(addresses, upstream.Address)
	}
	return addresses
}

func hasAddress(state *events.Desired, address string) bool {
	return slices.Contains(addressesOf(upstreamsOf(state)), address)
}
