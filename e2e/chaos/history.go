// Package chaos puts a running Ballast under load, plans faults for it, and judges
// the history of what its clients saw. The processes belong to the tests in e2e.
package chaos

import (
	"math"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Moment is the time since a run began. One process measures all of them, so they are comparable.
type Moment = time.Duration

const never Moment = math.MaxInt64

// Span is a stretch of a run.
type Span struct{ From, Until Moment }

func (s Span) overlaps(other Span) bool { return s.From <= other.Until && other.From <= s.Until }

// History is all that was seen of a run.
type History struct {
	// Requests has each service's requests in order: one is posted only once the one before has been answered.
	Requests []*Request
	Readings []Reading
	Calls    []Call
	Outages  []Outage
	// Rounds are in order. Each lasts from its first fault until all has recovered.
	Rounds  []Span
	Strikes []Strike
	// Passes holds the moments at which each upstream passed a health check, in order.
	Passes map[string][]Moment
	End    End
	// Retention is how long the store had to keep a request. Zero means throughout.
	Retention time.Duration
}

// Request is a request, and the answers about it.
type Request struct {
	ID, Service, Path string
	// Add is empty if the request puts no upstream in service. Remove has those that it removes, drains or gives a weight of 0.
	Add    string
	Remove []string
	// Delete is set for a request that deletes its service.
	Delete bool
	// Contested is set when other services ask for the same path.
	Contested bool
	// Withdrawn is set when its client asked to cancel it.
	Withdrawn bool
	// Gated is set when Add must pass a health check, and Version says how it behaves.
	Gated   bool
	Version Version

	Posted Moment
	// Answers are in order, and begin with the answer to the POST.
	Answers []Answer
}

// Version is what is wrong with an upstream. It is empty for a sound one, even if that starts late.
type Version string

// The versions.
const (
	// Dead never passes a health check.
	Dead Version = "dead"
	// Bad passes health checks, and fails every call.
	Bad Version = "bad"
)

// Strike is a fault, and when it came.
type Strike struct {
	Fault
	At Moment
}

// Answer is one response about a request.
type Answer struct {
	At Moment
	// State is empty for a 404.
	State    lbr.State
	Message  string
	Warnings []string
	// AtGate is set while the request waits for a health check. Step counts from 1, while a step of its rollout is watched.
	AtGate bool
	Step   int
}

// ending returns the first final answer.
func (r *Request) ending() (Answer, bool) {
	for _, answer := range r.Answers {
		if answer.State.Final() {
			return answer, true
		}
	}
	return Answer{}, false
}

func (r *Request) succeeded() bool {
	ending, _ := r.ending()
	return ending.State == lbr.Success
}

// Reading is a service's committed upstreams in service, read while none of its requests was open.
type Reading struct {
	Service string
	// After is how many of its requests had ended.
	After     int
	Upstreams []string
}

// Call is one call through a proxy.
type Call struct {
	Span
	Agent, Service string
	// Upstream is who answered, if only with the error of a bad version, and Served when.
	// Without one, Failure says why.
	Upstream string
	Served   Moment
	Failure  string
}

// Outage lasts from a fault of an agent's own until the agent is known to have caught up.
type Outage struct {
	Span
	Agent string
	// Restarted is set unless the agent was left running.
	Restarted bool
	// Back is when the agent was started again, if it had stopped cleanly.
	Back Moment
}

// CopyOf is what a history calls a second agent that has the name of the first.
func CopyOf(agent string) string { return agent + copySuffix }

const copySuffix = "-copy"

// nameOf returns what Ballast calls an agent of the history.
func nameOf(agent string) string { return strings.TrimSuffix(agent, copySuffix) }

// End is the state after every fault was healed and every request had ended.
type End struct {
	// Committed holds each service that exists, by id.
	Committed map[string]Committed
	// Locks lists the paths that are locked.
	Locks []string
	// Served holds the upstreams that answer, by agent and then by path.
	Served map[string]map[string][]string
	// Weighted holds the upstreams in each staged service's published weights.
	Weighted map[string][]string
	// Splits lists the services that have a stored rollout.
	Splits []string
}

// Committed is a service's committed state.
type Committed struct {
	Path      string
	Upstreams []string
}
