package aggregate

import (
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// minFailures is how many failures make a node failing. All clients act on a weight at once, so one or two do not.
	minFailures = 2.5
	// returningStreak is how many successes in a row make a sick node returning.
	returningStreak = 4
)

// node is the pooled view of one node.
type node struct {
	address string
	// weight is the static weight, and static the same as a multiple of the service's mean.
	weight int
	static float64

	record  health.Record
	latency health.Latency
	hangs   health.HangTracker
	rate    health.SuccessRate // nil unless the policy is the essay's
	voters  voters
	traffic *traffic // nil unless the node has had a call within trafficWindow

	// Since the last tick:
	calls    health.Counts
	timeouts int
	answered bool

	reported bool // ever
	wasFull  bool // before the last tick
	hadExtra bool // it had moved load when it was last not full

	stalled int     // calls, since the last tick with an answer
	streak  float64 // successes of a sick node since it last had a bad tick

	state events.NodeState
	// The shares are multiples of the node's own calls, which its static weight gives it.
	// wanted is what the node should get if
	// the others have room, allowed the most that it may get, and share what it gets.
	wanted, allowed, share float64
}

func newNode(address string, policy health.Policy) *node {
	return &node{address: address, static: 1, rate: health.NewSuccessRate(policy), wanted: 1, allowed: 1, share: 1}
}

// Key implements [lists.Keyed].
func (n *node) Key() string { return n.address }

// add takes in what a client reports, and returns it without the failures that do not count.
func (n *node) add(now time.Duration, client uint64, o events.NodeOutcomes) events.NodeOutcomes {
	if n.traffic == nil {
		n.traffic = &traffic{}
	}
	n.traffic.add(o)
	n.reported = true
	n.answered = n.answered || o.Successes+o.Failures+o.Ignored > 0
	if o.Successes+o.Failures > 0 {
		n.hangs.Answered(now)
	}
	if n.rate == nil && n.hangs.ResumedSince(now-health.FromMilliseconds(o.FailureLatencyMS)) {
		o.Timeouts = 0
	}
	if bad := o.Failures + o.Timeouts + o.Stalled; o.Successes+bad > 0 {
		n.voters.add(now, client, o.Successes, bad, health.FromMilliseconds(o.LatencyMS))
	}
	if !n.voters.agree(now) {
		o.Failures, o.Timeouts, o.Stalled = 0, 0, 0
	}
	n.calls = n.calls.Plus(health.Counts{Successes: float64(o.Successes), Failures: float64(o.Failures + o.Timeouts), Ignored: float64(o.Ignored)})
	n.timeouts += o.Timeouts
	if n.rate != nil {
		n.addToRate(now, o)
	}
	n.stalled += o.Stalled
	return o
}

// addToRate counts stalled calls as failures at once, but for the first, which may be a long poll.
func (n *node) addToRate(now time.Duration, o events.NodeOutcomes) {
	if n.stalled == 0 {
		o.Stalled = max(o.Stalled-1, 0)
	}
	if finished := o.Successes + o.Failures + o.Timeouts + o.Stalled; finished > 0 {
		n.rate.Add(now, float64(o.Successes), float64(finished))
	}
}

// measure takes in what was reported between the two times.
func (n *node) measure(since, now time.Duration, loaded bool) {
	if n.traffic != nil && !n.traffic.tick(now-since) {
		n.traffic = nil
	}
	n.record.Add(n.calls)
	if latency := n.voters.latency(since); latency > 0 && n.calls.Successes > 0 {
		n.latency.Add(now, latency, int(n.calls.Successes), loaded)
	}
	if float64(n.timeouts) > n.calls.Successes {
		n.latency.AddTimeout(now)
	}
	if n.answered {
		n.stalled = 0
	}
}

func (n *node) endTick() { n.calls, n.timeouts, n.answered = health.Counts{}, 0, false }

// fault returns why the node's calls do not succeed, if it is worse in that than the service.
func (n *node) fault(service *health.Average) events.NodeState {
	switch {
	case n.stalled > 1: // One call may be a long poll.
		return events.NodeSilent
	case n.record.Failures() > minFailures && n.record.Failing(service):
		return events.NodeFailing
	default:
		return events.NodeHealthy
	}
}

// working reports whether the node should keep all of its own calls.
func (n *node) working() bool { return n.state == events.NodeHealthy || n.state == events.NodeFull }

// judge sets the node's state and the share that it should get.
func (n *node) judge(peers baseline) {
	n.wasFull = n.state == events.NodeFull
	sickness := n.fault(peers.average)
	if sickness == events.NodeHealthy && n.latency.Mean() > peers.slowAt && !n.record.Safer(peers.working) {
		sickness = events.NodeSlow
	}
	badTick := n.calls.Failures > 0 || sickness == events.NodeSilent || n.calls.Successes > 0 && n.latency.Exceeds(peers.slowAt)

	switch {
	case sickness == events.NodeHealthy:
		n.state, n.wanted = events.NodeHealthy, 1
		if n.latency.Exceeds(health.LongWait(n.latency.Base())) {
			n.state = events.NodeFull
		}
	case badTick || n.working():
		n.state, n.wanted, n.streak = sickness, peers.probeShare(n), 0
		if sickness == events.NodeFailing {
			n.wanted = max(n.wanted, n.record.FailingShare(peers.working))
		}
	case n.calls.Successes > 0:
		// Each success earns a call a tick, so a few calls test the node and not every client at once.
		n.streak += n.calls.Successes
		n.wanted = min(max(n.wanted, n.streak/peers.ownCalls(n)), 1)
		if n.streak >= returningStreak {
			n.state = events.NodeReturning
		}
	}
}
