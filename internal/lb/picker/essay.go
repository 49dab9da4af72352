package picker

import (
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// reweighInterval bounds how stale weights get when calls are few.
	reweighInterval = 50 * time.Millisecond
	// minAdvice keeps every node in use, as a last resort, whatever the published weights say.
	minAdvice = 1e-6
)

// essay is the two policies of the essay "Adaptive load balancing".
type essay struct {
	*Balancer
	version health.Policy

	// weights holds zero for a node that was found full, until it is next weighed.
	weights      weightTree
	highestShare float64 // of the published ones
	weighed      time.Duration
	picks        int // since weighed
}

// essayNode is what the essay's policies know of a node.
type essayNode struct {
	rate  health.SuccessRate
	vegas vegas
}

func (e *essay) reset(now time.Duration) {
	e.weights, e.highestShare = newWeightTree(len(e.nodes)), 0
	for _, n := range e.nodes {
		if n.essay == nil {
			n.essay = &essayNode{health.NewSuccessRate(e.version), vegas{limit: vegasStart}}
		}
		e.highestShare = max(e.highestShare, n.advisedShare)
	}
	e.weighAll(now)
}

// choose takes the first node of a weighted shuffle that is under its limit. It shuffles only as far as it has to walk.
func (e *essay) choose(now time.Duration, tried triedNodes) *node {
	capped := e.advice.admit > 0 && now < e.advice.published+capLifetime
	if capped && !tried.any() && e.random.Float64() >= e.advice.admit {
		return nil
	}
	// Weighing all nodes once in as many picks keeps the cost of a pick from growing with their number.
	e.picks++
	if e.picks >= len(e.nodes) || now-e.weighed >= reweighInterval {
		e.weighAll(now)
	}
	defer e.weigh(now, tried[:]...) // Other calls need not avoid them.
	for e.weights.total() > 0 {
		n := e.nodes[e.weights.draw(e.random.Float64())]
		if !tried.has(n) && (e.version == health.Essay2019 || n.open < n.essay.vegas.limit) {
			return n
		}
		e.weights.set(n.index, 0)
	}
	return nil
}

func (e *essay) ended(now time.Duration, c endedCall) {
	n := c.node
	if e.version == health.Essay {
		n.essay.vegas.update(c.outcome, c.latency, n.open+1, e.random)
	}
	switch c.outcome {
	case health.Success:
		n.essay.rate.Add(now, 1, 1)
		if !c.untimed {
			n.latency.Add(now, c.latency, 1, false)
		}
	case health.Failure, health.Timeout:
		n.essay.rate.Add(now, 0, 1)
	default:
	}
	e.weigh(now, n)
}

func (e *essay) weighAll(now time.Duration) {
	e.weighed, e.picks = now, 0
	e.weights.fill(len(e.nodes), func(i int) float64 { return e.weightOf(e.nodes[i], now) })
}

func (e *essay) weigh(now time.Duration, nodes ...*node) {
	for _, n := range nodes {
		if n != nil && n.index != removed {
			e.weights.set(n.index, e.weightOf(n, now))
		}
	}
}

func (e *essay) weightOf(n *node, now time.Duration) float64 {
	weight := n.essay.rate.Weight(now, len(e.nodes))
	if e.advice.fresh(now) && e.highestShare > 0 {
		weight = min(weight, max(n.advisedShare/e.highestShare, minAdvice))
	}
	return weight * n.static
}
