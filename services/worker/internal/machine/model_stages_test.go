package machine_test

import (
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// The model's rules for health checks and rollouts.

// deadAddress is an address that only this request adds, and that never passes a health check.
func deadAddress(requestID string) string { return "dead-" + requestID }

// checkGates fails if agents are sent an upstream that cannot have passed its health check.
func (m *model) checkGates(command events.Command) {
	for _, upstream := range lbr.InService(upstreamsOf(command.State)) {
		body := m.body(upstream.RackID)
		options, _ := body.Service.Options.Ballast()
		if upstream.Address == deadAddress(body.ID) && options.HealthCheck != nil && !body.UpstreamUpdateOnly {
			m.t.Fatalf("%s is sent to agents, and never passed its health check", upstream.Address)
		}
	}
}

// checkStoredRollout fails unless a stored step is of an undecided request, and keeps the committed upstreams in service.
func (m *model) checkStoredRollout(service record.Service) {
	step := service.Rollout
	if step == nil {
		return
	}
	if outcome := m.requestHistory(step.RequestID).outcome; outcome != "" {
		m.t.Fatalf("%s is %s, and its split is still stored", step.RequestID, outcome)
	}
	old := addressesOf(lbr.InService(upstreamsOf(service.State)))
	want := slices.Sorted(slices.Values(slices.Concat(old, step.New)))
	if got := addressesOf(lbr.InService(step.Upstreams)); len(old) == 0 || !slices.Equal(got, want) {
		m.t.Fatalf("the split of %s has %v, and should have %v and %v", step.RequestID, got, old, step.New)
	}
	for _, address := range step.New {
		if !slices.Contains(addedBy(m.body(step.RequestID)), address) {
			m.t.Fatalf("the split of %s has %s, which it does not add", step.RequestID, address)
		}
	}
}

// checkRemovalsAreDecided fails if a removal waits in a world that has come to rest with sound agents.
// Only a replacement may delay one, since it changes two services.
func (m *model) checkRemovalsAreDecided() {
	replacing := false
	for _, r := range m.world.unfinished() {
		if m.requestHistory(r.ID).outcome != "" {
			continue
		}
		replacing = replacing || r.Body.ReplaceServiceID != ""
		if r.Body.OnlyRemoves() && !replacing {
			m.t.Fatalf("the removal %s is waiting", r.ID)
		}
	}
}

// stageCause reports whether a message blames a health check, a rollout or a later removal, and whether that was right.
func (m *model) stageCause(l *requestHistory, body *lbr.Request, message string) (blamed, right bool) {
	switch words := strings.Fields(message); {
	case strings.HasPrefix(message, "Superseded by request"):
		later := m.body(strings.TrimSuffix(words[3], ","))
		undoes := slices.ContainsFunc(addressesOf(later.RemoveUpstreams), func(address string) bool { return slices.Contains(addedBy(body), address) })
		return true, later.Service.ID == body.Service.ID && (later.Action == lbr.Delete || undoes)
	case strings.HasPrefix(message, "Health check failed"):
		brought := append(addedBy(body), body.UndrainHost)
		return true, slices.ContainsFunc(brought, func(address string) bool { return l.downAddresses[address] }) || overlap(l.ownGroups, l.troubledGroups)
	case strings.HasPrefix(message, "Rollout failed"):
		return true, l.badTraffic
	case strings.Contains(message, "with no upstream in service"):
		return true, body.DrainHost != "" && !body.Force
	default:
		return false, false
	}
}

// observeStages collects the valid causes for which a request may fail a health check or a rollout.
func (m *model) observeStages(l *requestHistory) {
	for address, down := range m.world.down {
		l.downAddresses[address] = l.downAddresses[address] || down
	}
	if traffic := m.world.traffic; traffic != nil {
		l.badTraffic = l.badTraffic || traffic.New.Shed > 0 || traffic.New.Failures*traffic.Old.Calls > traffic.Old.Failures*traffic.New.Calls
	}
}
