package membership

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Stored is a service as Ballast has committed it.
type Stored struct {
	lbr.ServiceState
	// Tag holds while the definition stays the same. It is [plan.Absent] for a service that does not exist.
	Tag plan.Condition
}

// difference is how a stored service differs from a host's containers.
type difference struct {
	leaving []departure
	// staying holds every other upstream, whoever added it.
	staying []lbr.Upstream
	// unlisted holds the containers that could join, newest first and one for each address.
	unlisted []arrival
	notices  []Notice
}

// departure is an upstream of this host that must go.
type departure struct {
	upstream lbr.Upstream
	reason   string
}

// arrival is a container with the upstream that it would be.
type arrival struct {
	member
	upstream lbr.Upstream
	// served is set if the address is listed already, for a container that had it before.
	served bool
	// moved is set if the container is listed under another address.
	moved bool
}

func compare(view View, stored Stored) (d difference) {
	listed := map[string]lbr.Upstream{}
	for _, upstream := range stored.Upstreams {
		if reason := view.whyLeaves(upstream, stored); reason != "" {
			d.leaving = append(d.leaving, departure{upstream, reason})
		} else {
			d.staying, listed[upstream.Address] = append(d.staying, upstream), upstream
		}
	}
	claimed := map[string]bool{}
	for _, m := range view.members {
		if !m.canJoin() || !view.connected {
			continue
		}
		upstream := view.upstreamOf(m)
		holder, served := listed[upstream.Address]
		switch {
		case served && !view.owns(holder):
			d.notices = append(d.notices, Notice{m.name, takenBy(holder)})
		case holder.RequestID == upstream.RequestID, claimed[upstream.Address]:
		case served && markOf(holder).container != m.id && view.isServed(holder):
			// Two containers on the host's network can share a port.
		default:
			upstream.Drained = isHostDrained(stored, upstream)
			if markOf(holder).container == m.id {
				upstream.Weight, upstream.RackID = holder.Weight, holder.RackID
			}
			moved := slices.ContainsFunc(d.leaving, func(gone departure) bool { return markOf(gone.upstream).container == m.id })
			d.unlisted, claimed[upstream.Address] = append(d.unlisted, arrival{m, upstream, served, moved}), true
		}
	}
	return d
}

// whyLeaves returns "" for an upstream that stays.
func (v View) whyLeaves(upstream lbr.Upstream, stored Stored) string {
	if !v.owns(upstream) || slices.ContainsFunc(v.members, func(m member) bool { return m.serves(upstream) }) {
		return ""
	}
	switch m, exists := v.containerOf(upstream); {
	case m.status == unknown, !v.connected && (!exists || m.canJoin()):
		// Too little is known yet. A container that can join has a new address, which must come in the same request.
		return ""
	case !exists:
		return "container " + markOf(upstream).container + " is gone"
	case upstream.Drained && !slices.ContainsFunc(stored.Upstreams, m.isListedAs):
		// It gets no calls, and records that the host is drained until its container is back.
		return ""
	case m.status == ready:
		return "container " + m.name + " no longer has that address"
	default:
		return "container " + m.name + " " + string(m.status)
	}
}

func (m member) serves(upstream lbr.Upstream) bool {
	own := markOf(upstream)
	return m.status == ready && slices.Contains(m.addresses, upstream.Address) && (own.container == m.id || own.version == m.labels.version && m.canJoin())
}

func (m member) isListedAs(upstream lbr.Upstream) bool {
	return markOf(upstream).container == m.id && m.serves(upstream)
}

// isServed reports whether the container that an upstream was added for still takes its calls.
func (v View) isServed(upstream lbr.Upstream) bool {
	m, exists := v.containerOf(upstream)
	return exists && m.serves(upstream)
}

func (v View) containerOf(upstream lbr.Upstream) (member, bool) {
	id := markOf(upstream).container
	if i := slices.IndexFunc(v.members, func(m member) bool { return m.id == id }); i >= 0 {
		return v.members[i], true
	}
	return member{}, false
}

func takenBy(holder lbr.Upstream) string {
	if IsMarked(holder) {
		return fmt.Sprintf("it cannot join: its address %s is that of a container on the Docker host %s. Give each host its own %s or, if that host is gone, run `ballast upstream remove`",
			holder.Address, markOf(holder).host, hostAddrSetting)
	}
	return fmt.Sprintf("its address %s was added by other means, and stays when the container stops. `ballast upstream remove` hands it over", holder.Address)
}

func isHostDrained(stored Stored, upstream lbr.Upstream) bool {
	return slices.ContainsFunc(stored.Upstreams, func(other lbr.Upstream) bool {
		return other.Drained && hostport.OnHost(hostport.Host(upstream.Address), other.Address)
	})
}

// admission says which containers may join a service, given the upstreams that stay in it.
type admission struct {
	// versions are those of the containers in service and of the stored definition, which differ after an alias or an
	// operator's change. A container must have one of them, unless there are none.
	versions []string
	// defines is set if no upstream stays, so that the first containers to join set the definition.
	defines bool
	// byHand is set if an upstream that is not a container's stays. The definition is then not the labels' to change.
	byHand bool
	view   View
}

func admit(view View, stored Stored, staying []lbr.Upstream) admission {
	a := admission{view: view}
	for _, upstream := range staying {
		m, exists := view.containerOf(upstream)
		switch {
		case !IsMarked(upstream):
			a.byHand = true
		case view.owns(upstream) && upstream.Drained && exists && (m.status == stopping || m.status == stopped):
			// It is listed only to record the drain.
		default:
			a.versions = append(a.versions, markOf(upstream).version)
		}
	}
	a.defines = !a.byHand && len(a.versions) == 0
	current := versionOf(stored.Service)
	// A container that is out of service for a moment must not lose its service to one with other labels.
	holdsIt := func(m member) bool { return m.labels.version == current && (m.mayRecover() || m.canJoin()) }
	if len(a.versions) > 0 || a.defines && slices.ContainsFunc(view.members, holdsIt) {
		a.versions = append(a.versions, current)
	}
	return a
}

func (a admission) allows(m member) bool { return a.hasVersion(m) && a.claimProblem(m) == "" }

// claimProblem returns "" unless the container would define the service with a route that another service keeps.
func (a admission) claimProblem(m member) (problem string) {
	if a.defines {
		_, problem = a.view.claimOn(m.labels.service)
	}
	return problem
}

func (a admission) hasVersion(m member) bool {
	return len(a.versions) == 0 || slices.Contains(a.versions, m.labels.version)
}

// problem returns "" for a container whose labels take effect.
func (a admission) problem(m member, stored Stored) string {
	differing := strings.Join(differences(m.labels.service, stored.Service), ", ")
	switch {
	case !a.hasVersion(m):
		return fmt.Sprintf("it waits, since it differs from the service's other containers in %s. It takes over when the last of those is told to stop", cmp.Or(differing, "its labels"))
	case a.byHand && differing != "":
		return fmt.Sprintf("the service has upstreams that are not containers, so it keeps its definition, and ignores %s. `ballast apply` changes it", differing)
	default:
		return a.claimProblem(m)
	}
}
