// Package aggregate pools the outcomes that a service's clients report, and
// turns them into weights and a fleet cap.
//
// It does no I/O and reads no clock. Its memory depends on the number of nodes,
// and not on what clients send or how many they are.
package aggregate

import (
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

// idleCalls is the rate of calls a second that evidence fades by at least, so
// that a verdict does not stand for good on a service that nobody calls.
const idleCalls = 30

// Service pools the outcomes of one service. It is not safe for concurrent use.
type Service struct {
	policy health.Policy
	start  time.Time

	nodes     []*node
	records   []*health.Record // of nodes, in the same order
	byAddress map[string]*node
	seen      recent
	survey    health.Survey
	tolerated time.Duration // the latency above which a node is slow

	ticked      time.Duration
	offered     int // calls since ticked
	offeredRate health.Rate
}

// New returns a service with no nodes.
func New(now time.Time, policy health.Policy) *Service {
	return &Service{policy: policy, start: now}
}

// SetNodes replaces the nodes. Those that stay keep what was learned of them,
// and an address that is repeated counts once.
func (s *Service) SetNodes(addresses []string) {
	known := s.byAddress
	s.nodes, s.records, s.byAddress = nil, nil, make(map[string]*node, len(addresses))
	for _, address := range addresses {
		if s.byAddress[address] != nil {
			continue
		}
		n := known[address]
		if n == nil {
			n = &node{address: address, record: health.NewRecord(s.policy), preference: 1}
		}
		s.nodes, s.records, s.byAddress[address] = append(s.nodes, n), append(s.records, &n.record), n
	}
}

// Tick draws conclusions from the reports so far. It is due once a [health.Period].
func (s *Service) Tick(now time.Time) {
	at := now.Sub(s.start)
	elapsed := at - s.ticked
	if elapsed <= 0 {
		return
	}
	s.offeredRate.Update(s.offered, elapsed)
	keep := s.survey.Retention(elapsed, max(s.offered, int(idleCalls*elapsed.Seconds())))
	for _, n := range s.nodes {
		n.record.Forget(keep)
		n.tick(s.ticked, at, s.tolerated)
	}
	s.survey = health.NewSurvey(s.records)
	usual := max(median(s.records, (*health.Record).Latency), health.Jitter)
	s.tolerated = time.Duration(latencyTolerance * float64(usual))
	for _, n := range s.nodes {
		n.updatePreference(at, s.survey, s.tolerated)
	}
	relieve(s.nodes)
	s.seen.expire(at)
	s.ticked, s.offered = at, 0
}

// Weights returns the weights of the present nodes, as of the last tick.
func (s *Service) Weights() events.Weights {
	shares, excess := fit(s.nodes, float64(s.offeredRate))
	weights := events.Weights{LatencyMS: health.Milliseconds(s.survey.Latency)}
	if excess > 0 {
		weights.Cap = &events.FleetCap{Admit: max(1-excess, minAdmit), Nodes: s.normalize(shares)}
		placeExcess(shares, excess)
	}
	weights.Nodes = s.normalize(shares)
	return weights
}

func (s *Service) normalize(shares []float64) []events.NodeWeight {
	total := 0.0
	for _, share := range shares {
		total += share
	}
	weights := make([]events.NodeWeight, len(shares))
	for i, share := range shares {
		weights[i] = events.NodeWeight{Upstream: s.nodes[i].address, Weight: share / total}
	}
	return weights
}
