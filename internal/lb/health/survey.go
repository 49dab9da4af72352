package health

import (
	"math"
	"time"
)

const (
	// forgetTime is how fast evidence fades at most. It sets how soon a node
	// that was shed is tried again.
	forgetTime = 2500 * time.Millisecond
	// forgetCalls is how many calls, for each sick node, must pass in forgetTime
	// for evidence to fade that fast. It bounds the share of calls spent on probes.
	forgetCalls = 300
	// backgroundDoubt scales how far a node may stray from the failure rate that
	// all share. It is three standard deviations of a sample of a hundred calls.
	backgroundDoubt = 0.3
)

// Survey is the standard that a service's nodes set for each other. Health is
// relative: the least bad node is healthy.
type Survey struct {
	// Latency is that of the fastest node that mostly succeeds, or zero.
	Latency time.Duration

	bestOdds    float64
	nodes, sick int
}

// NewSurvey surveys the records of a service's nodes.
func NewSurvey(records []*Record) Survey {
	s, background := Survey{bestOdds: math.Inf(1), nodes: len(records)}, 1.0
	for _, r := range records {
		background = min(background, r.chronic)
		_, high := r.odds()
		s.bestOdds = min(s.bestOdds, high)
		if latency := r.Latency(); latency > 0 && (s.Latency == 0 || latency < s.Latency) {
			s.Latency = latency
		}
	}
	// Where all nodes fail some calls, one of them is always having a lucky spell.
	s.bestOdds = max(s.bestOdds, background+backgroundDoubt*math.Sqrt(background))
	for _, r := range records {
		if r.failures > 0 && r.relativeHealth(s.bestOdds) < 0.5 {
			s.sick++
		}
	}
	return s
}

// Retention returns the share of evidence that outlasts so much time and so many calls.
func (s Survey) Retention(elapsed time.Duration, calls int) float64 {
	byCalls := float64(calls) / float64(forgetCalls*max(s.sick, 1))
	return max(RetentionByTime(elapsed), math.Exp(-byCalls))
}

// RetentionByTime returns the share of evidence that outlasts so much time,
// for a client that need not ration its probes.
func RetentionByTime(elapsed time.Duration) float64 {
	return math.Exp(-float64(elapsed) / float64(forgetTime))
}
