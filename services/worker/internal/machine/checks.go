package machine

import (
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/internal/request/code"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// ruling is what the checks make of a request. With no fault and no wait, it may run.
type ruling struct {
	fault *fault
	// wait says what the request is waiting for.
	wait string
	// The wait ends with the next commit of ahead, or at the latest at until.
	ahead *lane
	until time.Time
	// conflicts are the routes that are the fault.
	conflicts []conflict

	// definition is the service's once the request has taken effect.
	definition *definition
	// needs lists the groups that must have a live agent.
	needs    []string
	warnings []string
}

func invalid(reason string) ruling {
	return ruling{fault: &fault{phase: lbr.PhaseInvalid, reason: reason}}
}

func failed(reason string) ruling {
	return ruling{fault: &fault{phase: lbr.PhaseReverted, reason: reason}}
}

func (r ruling) passed() bool { return r.fault == nil && r.wait == "" }

// check judges a request that would follow the draft. It changes nothing.
func (m *Machine) check(r *request, d *draft) ruling {
	var ruling ruling
	switch breach := r.IfDefinition.Violation(d.definition.stored()); {
	case r.Body.OnlyRemoves():
		ruling = m.checkRemoval(r, d)
	case breach != "":
		ruling = invalid("Invalid request due to its service: Service " + r.ServiceID + " " + breach)
	case r.Body.Action == lbr.Delete:
		ruling.needs = d.definition.groups()
	case r.Body.Action == lbr.Reload:
		ruling = m.checkReload(r, d)
	default:
		ruling = m.checkUpdate(r, d)
	}
	if !ruling.passed() {
		return ruling
	}
	if r.Body.Action == lbr.Update {
		ruling.warnings = append(ruling.warnings, nearMisses(r.Body.RemoveUpstreams, d)...)
	}
	// An agent that is restarting must not cost anyone a task.
	if group, since, found := m.fleet.firstShort(ruling.needs); found {
		if since.Before(r.arrived) {
			since = r.arrived
		}
		if ruling.until = since.Add(m.config.Timeout); !m.now.Before(ruling.until) {
			return failed(noAgents(group))
		}
		ruling.wait = "Waiting for a live agent in group " + group
	}
	return ruling
}

func (d *definition) groups() []string {
	if d == nil {
		return nil
	}
	return d.service.Groups
}

func (d *definition) stored() *lbr.Service {
	if d == nil {
		return nil
	}
	return &d.service
}

func (d *definition) equals(service lbr.Service) bool {
	return d != nil && reflect.DeepEqual(d.service, service)
}

func (m *Machine) checkReload(r *request, d *draft) ruling {
	groups := r.Body.Service.Groups
	if unknown := m.fleet.unknown(groups); len(unknown) > 0 {
		return invalid(m.unknownGroups(unknown))
	}
	return ruling{definition: d.definition, needs: slices.Concat(groups, d.definition.groups())}
}

// checkRemoval refuses nothing: the scheduler would kill a task that is still routed.
func (m *Machine) checkRemoval(r *request, d *draft) ruling {
	ruling := ruling{definition: d.definition, warnings: ignoredDefinition(r, d)}
	if slices.ContainsFunc(r.Body.RemoveUpstreams, d.has) {
		ruling.needs = d.definition.groups()
	}
	if d.definition != nil {
		return ruling
	}
	// The service may have been renamed, and have taken its upstreams along.
	for _, upstream := range r.Body.RemoveUpstreams {
		if holder := m.index.otherHolder(r, upstream.Address); holder != nil {
			ruling.warnings = []string{"there is no such service, and " + upstream.Address + " is still served by service " + holder.id}
			break
		}
	}
	return ruling
}

func ignoredDefinition(r *request, d *draft) []string {
	if d.definition == nil || d.definition.equals(r.Body.Service) {
		return nil
	}
	return []string{string(code.DefinitionIgnored)}
}

// nearMisses warns of a removal that matches nothing, while its node is served under
// another spelling or upstream group. Whoever sent it is about to kill that node.
func nearMisses(removals []lbr.Upstream, d *draft) []string {
	missed := set[string]{}
	for _, removal := range removals {
		if node, err := hostport.Canonical(removal.Address); err == nil && !d.has(removal) {
			missed.add(node)
		}
	}
	if len(missed) == 0 {
		return nil
	}
	var staying []string
	for key := range d.upstreams {
		if node, _ := hostport.Canonical(key.address); missed.has(node) {
			staying = append(staying, key.address+" in upstream group "+key.group)
		}
	}
	if slices.Sort(staying); len(staying) == 0 {
		return nil
	}
	return []string{shorten("these are still served, since a removal must match an address and group exactly: "+list(staying), 500)}
}

func (m *Machine) checkUpdate(r *request, d *draft) ruling {
	var ruling ruling
	if d.keeps(r.Body) {
		ruling.definition, ruling.warnings = d.definition, ignoredDefinition(r, d)
	} else if ruling = m.define(r); !ruling.passed() {
		return ruling
	}
	if r.Routes == nil {
		ruling.needs = ruling.definition.groups()
	}

	conflicts, ahead := m.routes.conflicts(r, ruling.definition.routes)
	if len(conflicts) > 0 {
		ruling.fault, ruling.conflicts = invalid(pathConflicts(conflicts)).fault, conflicts
		return ruling
	}
	if ahead != nil {
		ruling.ahead = ahead
		ruling.wait = fmt.Sprintf("Waiting for a request of service %s, which has one of the routes", ahead.id)
		return ruling
	}
	if duplicates := m.duplicates(r); len(duplicates) > 0 {
		return failed("Invalid request due to duplicate upstreams: " + list(duplicates))
	}
	return ruling
}

func (m *Machine) define(r *request) ruling {
	service := r.Body.Service
	if r.Routes != nil {
		return ruling{definition: &definition{service, r.Routes}}
	}
	if unknown := m.fleet.unknown(service.Groups); len(unknown) > 0 {
		return invalid(m.unknownGroups(unknown))
	}
	routes, unserved := m.fleet.routesOf(service)
	if len(routes) > limit.Routes {
		return invalid(fmt.Sprintf("Invalid request due to more than %d routes (groups x domains x paths)", limit.Routes))
	}
	if len(unserved) > 0 {
		return invalid("No groups present that serve domains: " + list(unserved))
	}
	return ruling{definition: &definition{service, routes}}
}

func (m *Machine) duplicates(r *request) (found []string) {
	if !r.Body.NoDuplicateUpstreams {
		return nil
	}
	for _, upstream := range added(r.Body) {
		if holder := m.index.otherHolder(r, upstream.Address); holder != nil {
			found = append(found, upstream.Address+" belongs to service "+holder.id)
		}
	}
	return found
}

// checkSize judges the draft once a request has been folded into it.
func (m *Machine) checkSize(r *request, d *draft) *fault {
	switch {
	case r.Body.Action != lbr.Update || r.Body.OnlyRemoves():
		return nil
	case len(d.upstreams) > limit.Upstreams:
		return invalid(fmt.Sprintf("Invalid request due to too many upstreams: the service would have %d, and the limit is %d",
			len(d.upstreams), limit.Upstreams)).fault
	case d.size() > m.maxStateBytes():
		return invalid(fmt.Sprintf("Invalid request due to its size: the service would take %d bytes, and the NATS server's "+
			"max_payload leaves room for %d", d.size(), m.maxStateBytes())).fault
	default:
		return nil
	}
}

// A record must fit in one message, and so must a command that restores two
// services. That leaves a state a little under half, and its verdicts the rest.
func (m *Machine) maxStateBytes() int { return m.config.MaxPayload * 45 / 100 }

func (m *Machine) maxVerdictBytes() int { return m.config.MaxPayload / 4 }
