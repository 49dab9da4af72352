package lbr

import "time"

// RolloutStep is one step of a request's [Rollout], with what has been seen of it.
type RolloutStep struct {
	Percent int       `json:"percent"`
	State   StepState `json:"state"`
	// Began is when every agent served the step's split, on the worker's clock.
	Began time.Time `json:"began,omitzero"`
	// New is the upstreams that the request brings, and Old all the others.
	New CallStats `json:"new"`
	Old CallStats `json:"old"`
}

// StepState is how far a step of a rollout has come. Later releases may add states.
type StepState string

// The states of a step.
const (
	StepPending  StepState = "pending"
	StepWatching StepState = "watching"
	StepPassed   StepState = "passed"
	// StepUnjudged had too few calls, and the rollout went on.
	StepUnjudged StepState = "unjudged"
	// StepFailed is the step in which the request failed.
	StepFailed StepState = "failed"
	// StepSkipped was cut short, or never began, because the request was promoted, canceled or failed.
	StepSkipped StepState = "skipped"
)

// CallStats sums up the calls to some upstreams.
type CallStats struct {
	// Calls counts those that succeeded or failed. A timeout is a failure.
	Calls    int `json:"calls"`
	Failures int `json:"failures"`
	// LatencyMS is the mean latency of the successes. Zero means unknown.
	LatencyMS float64 `json:"latencyMs,omitempty"`
}
