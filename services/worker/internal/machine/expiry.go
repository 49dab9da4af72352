package machine

import (
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// SetExpiry tells the machine of an expiry that has been stored.
func (m *Machine) SetExpiry(expiry record.Expiry) { m.expiry = expiry }

// Forget drops a service that does not exist, and reports whether its record may be erased.
// Unless that record is blank, the stored expiry must cover it.
func (m *Machine) Forget(serviceID string) bool {
	if q := m.queues[serviceID]; q != nil && (q.state != nil || m.active[serviceID] != nil) {
		return false
	}
	m.dropQueue(serviceID)
	return true
}

func (m *Machine) dropQueue(serviceID string) {
	m.mostQueues = max(m.mostQueues, len(m.queues))
	delete(m.queues, serviceID)
	if len(m.queues) < m.mostQueues/4 {
		m.queues, m.mostQueues = lists.Shrunk(m.queues), 0
	}
}

// ForgetAgents drops the agents that are gone, unless they have written since the given sequences. A group goes with its last agent.
func (m *Machine) ForgetAgents(erased map[events.AgentKey]uint64) {
	for name, g := range m.fleet {
		g.agents = slices.Clone(slices.DeleteFunc(g.agents, func(p events.Presence) bool { return p.Sequence <= erased[p.Agent] }))
		if len(g.agents) == 0 {
			delete(m.fleet, name)
		}
	}
}
