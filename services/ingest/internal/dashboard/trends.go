package dashboard

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/store"
)

const (
	// window is how far back the plots go.
	window = 5 * time.Minute
	// A service is sampled at the fine step while a page shows it, and otherwise at the coarse one.
	fineStep, coarseStep = time.Second, 5 * time.Second
	// pointBudget bounds the points of each of those two kinds. Steps lengthen to keep within it.
	pointBudget = 200_000
	// sampleCost is what a sample takes beside its points, counted in points.
	sampleCost = 4
	// watchTimeout is how long after a page view a service is still sampled finely.
	watchTimeout = time.Minute
	// staleAfter is when figures stop being current. Weights are repeated each second while there are calls.
	staleAfter = 4 * time.Second
)

// Trends keeps the last minutes of the weights of the services that have calls, so that a plot is
// there as soon as a page opens. An idle service costs it nothing. It is safe for concurrent use.
type Trends struct {
	mu sync.Mutex
	// Both maps are keyed by the token of a service's id.
	series  map[string]*series
	watched map[string]time.Time
	// fine and coarse are the steps in force.
	fine, coarse time.Duration
}

type series struct {
	// samples is oldest first, and never empty.
	samples        []sample
	trafficSummary *trafficSummary
	// lastUpdate is when weights last came, sampled or not.
	lastUpdate time.Time
}

// sample never changes once it is made.
type sample struct {
	at int64 // Unix milliseconds
	// afterGap is set if no weights came for a while before it.
	afterGap bool
	// nodes is shared with the sample before, if it had the same.
	nodes  []string
	points []point
}

// NewTrends returns trends with no samples.
func NewTrends() *Trends {
	return &Trends{series: map[string]*series{}, watched: map[string]time.Time{}, fine: fineStep, coarse: coarseStep}
}

// Follow samples the weights that are published until ctx ends.
func (t *Trends) Follow(ctx context.Context, s *store.Store) error {
	wanted := func(token string, called bool) bool { return (called || t.has(token)) && t.observe(time.Now(), token) }
	if err := s.Bus.SampleWeights(ctx, wanted, func(weights events.Weights) { t.add(time.Now(), weights) }); err != nil {
		return err
	}
	for sweeps := time.Tick(coarseStep); ; {
		select {
		case now := <-sweeps:
			t.sweep(now)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (t *Trends) has(token string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.series[token] != nil
}

// observe notes that a service's weights have come, and reports whether a sample is due.
func (t *Trends) observe(now time.Time, token string) bool {
	// Without this, weights that come each second would just miss every other step.
	const slack = 100 * time.Millisecond
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.series[token]
	if s == nil {
		return true
	}
	if now.Sub(s.lastUpdate) > staleAfter {
		s.trafficSummary = nil
	}
	s.lastUpdate = now
	step := t.coarse
	if _, watched := t.watched[token]; watched {
		step = min(step, t.fine)
	}
	return now.Sub(time.UnixMilli(s.last().at)) >= step-slack
}

func (s *series) last() sample { return s.samples[len(s.samples)-1] }

func (t *Trends) add(now time.Time, weights events.Weights) {
	token, trafficSummary := events.Token(weights.ServiceID), summarize(weights)
	next := sampleOf(now, weights)
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.series[token]
	switch {
	case s == nil && trafficSummary == nil:
		return
	case s == nil:
		s = &series{}
		t.series[token] = s
	default:
		next.afterGap = now.Sub(time.UnixMilli(s.last().at)) > t.coarse+staleAfter
		if slices.Equal(next.nodes, s.last().nodes) {
			next.nodes = s.last().nodes
		}
	}
	s.samples, s.trafficSummary, s.lastUpdate = append(s.samples, next), trafficSummary, now
}

func sampleOf(now time.Time, weights events.Weights) sample {
	s := sample{at: now.UnixMilli(), nodes: make([]string, len(weights.Nodes)), points: make([]point, len(weights.Nodes))}
	for i, node := range weights.Nodes {
		s.nodes[i], s.points[i] = node.Upstream, pointOf(node)
	}
	return s
}

// sweep drops what has left the window, and sets the steps at which what is left fits the budget.
func (t *Trends) sweep(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.watched, func(_ string, at time.Time) bool { return now.Sub(at) > watchTimeout })
	oldest := now.Add(-window).UnixMilli()
	var watched, all int
	for token, s := range t.series {
		kept := slices.IndexFunc(s.samples, func(s sample) bool { return s.at >= oldest })
		if kept < 0 {
			delete(t.series, token)
			continue
		}
		s.samples = slices.Delete(s.samples, 0, kept)
		cost := len(s.last().points) + sampleCost
		all += cost
		if !t.watched[token].IsZero() {
			watched += cost
		}
	}
	t.fine = max(fineStep, window/pointBudget*time.Duration(watched))
	t.coarse = max(coarseStep, window/pointBudget*time.Duration(all))
}

// watch has a service sampled finely for a while.
func (t *Trends) watch(now time.Time, token string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.watched[token] = now
}

// trafficSummary returns nil unless the service has calls now.
func (t *Trends) trafficSummary(now time.Time, token string) *trafficSummary {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := t.series[token]; s != nil && now.Sub(s.lastUpdate) <= staleAfter {
		return s.trafficSummary
	}
	return nil
}

// history returns a service's samples, and whether its weights are still coming.
func (t *Trends) history(now time.Time, token string) (samples []sample, current bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := t.series[token]; s != nil {
		return slices.Clone(s.samples), now.Sub(s.lastUpdate) <= staleAfter
	}
	return nil, false
}
