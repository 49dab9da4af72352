// Package aggregate pools the outcomes that a service's clients report, and
// turns them into node states, weights and a fleet cap.
//
// It does no I/O and reads no clock. Its memory depends on the number of nodes,
// and not on what clients send or how many they are.
package aggregate

import (
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/platform/lists"
)

// Service pools the outcomes of one service. It is not safe for concurrent use.
type Service struct {
	policy health.Policy
	start  time.Time
	ticked time.Duration

	nodes     []*node
	byAddress lists.Index[*node]
	// records has the nodes' records if their static weights differ, and is otherwise nil.
	records                 []*health.Record
	overload                overload
	slowRampUntil           time.Duration
	average, workingAverage health.Average

	seen    recent[struct{}]      // reports
	offsets recent[time.Duration] // of the clients' clocks
}

// New returns a service with no nodes.
func New(now time.Time, policy health.Policy) *Service {
	return &Service{policy: policy, start: now}
}

// SetNodes replaces the nodes. Those that stay keep what was learned of them,
// and an address that is repeated counts once, with its highest weight.
func (s *Service) SetNodes(nodes []health.Node) {
	listed := make(map[string]*node, len(nodes))
	s.nodes = make([]*node, 0, len(nodes))
	for _, member := range nodes {
		if n := listed[member.Address]; n != nil {
			n.weight = max(n.weight, member.StaticWeight())
			continue
		}
		n := s.byAddress.Find(member.Address)
		if n == nil {
			n = newNode(member.Address, s.policy)
		}
		n.weight = member.StaticWeight()
		s.nodes, listed[member.Address] = append(s.nodes, n), n
	}
	s.byAddress = lists.NewIndex(s.nodes)
	s.applyWeights()
}

// applyWeights has new static weights take effect without waiting for a tick.
func (s *Service) applyWeights() {
	mean, unequal := health.MeanWeight(s.nodes, func(n *node) int { return n.weight })
	s.records = nil
	if unequal {
		s.records = lists.Map(s.nodes, func(n *node) *health.Record { return &n.record })
	}
	changed := false
	for _, n := range s.nodes {
		if static := float64(n.weight) / mean; static != n.static {
			// A node may take as many of the others' calls as before.
			n.allowed, n.static, changed = 1+(n.allowed-1)*n.static/static, static, true
		}
	}
	if changed && s.policy == health.Adaptive {
		moveLoad(s.nodes, unequal)
	}
}

// Tick draws conclusions from the reports so far. It is due once a [health.Period].
func (s *Service) Tick(now time.Time) {
	at := now.Sub(s.start)
	if at <= s.ticked {
		return
	}
	s.overload.tick(at, at-s.ticked)
	s.measure(at)
	peers := newBaseline(s.nodes, &s.average, &s.workingAverage, s.overload.peakRate)
	for _, n := range s.nodes {
		n.judge(peers)
		if n.overfilled() || s.overload.harmed(at) {
			s.slowRampUntil = at + slowRampTime
		}
		n.updateAllowed(peers, at < s.slowRampUntil)
		n.endTick()
	}
	switch s.policy {
	case health.Adaptive:
		moveLoad(s.nodes, s.records != nil)
	case health.Essay, health.Essay2019:
		weighByEssay(s.nodes, at)
	case health.RoundRobin:
	}
	s.seen.expire(at, 2*maxDelay)
	s.offsets.expire(at, offsetLifetime)
	s.ticked = at
}

func (s *Service) measure(now time.Duration) {
	moving := slices.ContainsFunc(s.nodes, func(n *node) bool { return n.wanted < 1 })
	var all, working health.Counts
	unreported := 0.0
	for _, n := range s.nodes {
		// Clients move load to any node that is not full, and while they hold calls they keep a queue on purpose.
		n.measure(s.ticked, now, moving && n.state != events.NodeFull || s.overload.holding(now))
		all = all.Plus(n.calls)
		if !n.reported {
			unreported++
		}
	}
	// A node that nobody has reported on counts as sound, or failures that are reported alone would be the norm.
	all.Successes += (all.Successes + all.Failures) * unreported / max(float64(len(s.nodes))-unreported, 1)
	s.average.Add(all)
	s.average.Bound(s.records)
	for _, n := range s.nodes {
		if n.fault(&s.average) == events.NodeHealthy {
			working = working.Plus(n.calls)
		}
	}
	s.workingAverage.Add(working)
}

// Weights returns the weights of the present nodes, as of the last tick.
func (s *Service) Weights() events.Weights {
	total := 0.0
	for _, n := range s.nodes {
		total += n.share * n.static
	}
	weights := events.Weights{Nodes: make([]events.NodeWeight, len(s.nodes)), Holding: s.overload.holding(s.ticked)}
	for i, n := range s.nodes {
		weights.Nodes[i] = events.NodeWeight{Upstream: n.address, Weight: n.share * n.static / total, State: n.state}
		if n.weight != health.DefaultWeight {
			weights.Nodes[i].StaticWeight = n.weight
		}
		if base := health.Milliseconds(n.latency.Base()); n.working() && base > 0 && (weights.LatencyMS == 0 || base < weights.LatencyMS) {
			weights.LatencyMS = base
		}
	}
	if s.policy == health.RoundRobin {
		return weights
	}
	if s.overload.harmed(s.ticked) {
		weights.HarmMS = health.Milliseconds(s.overload.wait)
	}
	if admit := s.overload.admit(); admit < 1 && len(s.nodes) > 0 {
		weights.Cap = &events.FleetCap{Admit: admit, Nodes: slices.Clone(weights.Nodes)}
	}
	return weights
}
