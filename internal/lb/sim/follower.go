package sim

import (
	"math"
	"strconv"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

// fullWeight is the whole weight of the best node.
const fullWeight = 100

// followerConfig is how a follower takes up published weights.
type followerConfig struct {
	delay    time.Duration // before it acts on them
	interval time.Duration // the least time between two changes
	obeysCap bool
}

// follower is a proxy that judges nothing by itself. It does weighted round
// robin by the published weights, and reports each call once it has ended.
type follower struct {
	*world
	followerConfig
	weights, credit        []int // by node
	admit                  float64
	changed, expires, base time.Duration

	offered    int
	unreported []health.Report // by node
}

func (how followerConfig) newClient(w *world) client {
	nodes := len(w.servers)
	f := &follower{world: w, followerConfig: how, weights: make([]int, nodes), credit: make([]int, nodes), unreported: make([]health.Report, nodes)}
	for node := range f.credit {
		f.credit[node] = w.random.IntN(fullWeight)
	}
	w.stats.connect(f.summarize, func(weights events.Weights) { w.AfterFunc(f.delay, func() { f.follow(weights) }) })
	return chooserClient{w, f}
}

func (f *follower) follow(published events.Weights) {
	f.expires, f.admit = f.now+health.WeightsLifetime, 1
	f.base = health.FromMilliseconds(published.LatencyMS)
	if f.obeysCap && published.Cap != nil {
		f.admit = published.Cap.Admit
	}
	if f.now-f.changed < f.interval {
		return
	}
	highest := 0.0
	for _, w := range published.Nodes {
		highest = max(highest, w.Weight)
	}
	for _, w := range published.Nodes {
		node, weight := nodeAt(w.Upstream), max(int(math.Round(fullWeight*w.Weight/highest)), 1)
		if f.weights[node] != weight {
			f.weights[node], f.changed = weight, f.now
		}
	}
}

func (f *follower) choose(*call) int {
	f.offered++
	fresh := f.now < f.expires
	if fresh && f.admit < 1 && f.random.Float64() >= f.admit {
		return refuseCall
	}
	best, total := f.members[0], 0
	for _, node := range f.members {
		weight := f.weights[node]
		if !fresh || weight == 0 {
			weight = fullWeight
		}
		f.credit[node] += weight
		total += weight
		if f.credit[node] > f.credit[best] {
			best = node
		}
	}
	f.credit[best] -= total
	return best
}

func (f *follower) ended(c *call, outcome health.Outcome) {
	latency := f.now - c.sentAt
	f.unreported[c.node].Add(outcome.Resolve(latency, f.base), latency)
}

func (f *follower) summarize() (events.Outcomes, bool) {
	summary := events.Outcomes{Offered: f.offered, TimeoutMS: health.Milliseconds(f.Timeout)}
	for node, report := range f.unreported {
		if report != (health.Report{}) {
			summary.Nodes = append(summary.Nodes, report.Outcomes(strconv.Itoa(node)))
		}
	}
	f.offered = 0
	clear(f.unreported)
	return summary, summary.Offered > 0 || len(summary.Nodes) > 0
}
