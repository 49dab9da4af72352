package builtin

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
	"github.com/ballast-lb/ballast/internal/platform/clock"
)

// serviceBalancer is one service's balancer. It outlives the service's versions, and so
// does what it has learned.
type serviceBalancer struct {
	serviceID string
	policy    health.Policy

	// engine is nil until it is first needed, since it takes more memory than all else that is kept of a service.
	engine atomic.Pointer[picker.Balancer]
	// mu guards nodes, timeout and the making of engine.
	mu      sync.Mutex
	nodes   []health.Node
	timeout time.Duration

	// open counts the picks that have not ended.
	open atomic.Int64
	// active is set while the balancer is in the table's [activeSet].
	active atomic.Bool
}

// update sets the nodes, and how long the proxy waits for an answer.
func (b *serviceBalancer) update(nodes []health.Node, timeout time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.nodes, b.timeout = nodes, timeout
	if engine := b.engine.Load(); engine != nil {
		engine.SetNodes(nodes)
	}
}

func (b *serviceBalancer) picker() *picker.Balancer {
	if engine := b.engine.Load(); engine != nil {
		return engine
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.engine.Load() == nil {
		b.engine.Store(picker.New(b.nodes, picker.Config{Policy: b.policy, Clock: clock.Real{}}))
	}
	return b.engine.Load()
}

func (b *serviceBalancer) summarize() (events.Outcomes, bool) {
	summary, ok := b.picker().Summarize()
	b.mu.Lock()
	defer b.mu.Unlock()
	summary.TimeoutMS = health.Milliseconds(min(b.timeout, health.MaxDuration))
	return summary, ok
}

// follow makes no engine for the weights of a service that nobody calls, which hold no advice.
func (b *serviceBalancer) follow(weights events.Weights, age time.Duration) {
	const rounding = 1e-9
	shed := func(share float64) bool { return share < 1-rounding }
	if b.engine.Load() != nil || weights.Cap != nil || weights.HarmMS > 0 || weights.LatencyMS > 0 || slices.ContainsFunc(health.Shares(weights.Nodes), shed) {
		b.picker().Follow(weights, age)
	}
}

// activeSet lists the balancers that may have outcomes to report, so that idle services cost nothing.
type activeSet struct {
	mu sync.Mutex
	// byID holds no more than one balancer a service, even if nobody collects.
	byID map[string]*serviceBalancer
}

func (s *activeSet) add(b *serviceBalancer) {
	if b.active.Load() || b.active.Swap(true) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.byID[b.serviceID] = b
}

func (s *activeSet) remove(serviceID string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.byID, serviceID)
}

// summarize empties the set, but for the balancers with calls still open.
func (s *activeSet) summarize() map[string]events.Outcomes {
	s.mu.Lock()
	defer s.mu.Unlock()
	summaries := make(map[string]events.Outcomes, len(s.byID))
	for id, b := range s.byID {
		// A pick is counted as open before it adds its balancer, so none is missed.
		b.active.Store(false)
		if b.open.Load() > 0 {
			b.active.Store(true)
		} else {
			delete(s.byID, id)
		}
		if summary, ok := b.summarize(); ok {
			summaries[id] = summary
		}
	}
	return summaries
}
