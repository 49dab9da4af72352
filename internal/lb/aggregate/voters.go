package aggregate

import (
	"slices"
	"time"
)

const (
	// maxVoters is large enough that a tenth of the clients rarely fill a third of the list.
	maxVoters = 16
	// successVoteTime is how long a client's successes count for a node. It is short,
	// so that a client that has gone idle cannot overrule one that is calling.
	successVoteTime = 2 * time.Second
	// failureVoteTime is how long a client's failure counts against a node. It spans the gap between its probes.
	failureVoteTime = 10 * time.Second
	// clearingSuccesses is how many successes in a row withdraw a client's vote against a node.
	clearingSuccesses = 50
)

type voter struct {
	client         uint64
	heard, latency time.Duration
	against        int // successes until the client's vote against the node is withdrawn
}

// voters holds the clients that last reported on a node, the latest last. Each
// has one vote however much it sends, so a few cannot decide for all.
type voters []voter

func (vs *voters) add(now time.Duration, client uint64, successes, failures int, latency time.Duration) {
	v := voter{client: client, heard: now}
	if i := slices.IndexFunc(*vs, func(v voter) bool { return v.client == client }); i >= 0 {
		v.against = max((*vs)[i].against-successes, 0)
		*vs = slices.Delete(*vs, i, i+1)
	} else if len(*vs) == maxVoters {
		*vs = slices.Delete(*vs, 0, 1)
	}
	if successes > 0 {
		v.latency = latency
	}
	if failures > 0 {
		v.against = clearingSuccesses
	}
	*vs = append(*vs, v)
}

// agree reports whether failures are the node's fault: no client has only
// successes with it, or at least two and over a third of them see failures.
func (vs *voters) agree(now time.Duration) bool {
	against, inFavor := 0, 0
	for _, v := range *vs {
		switch age := now - v.heard; {
		case v.against > 0 && age < failureVoteTime:
			against++
		case v.against == 0 && age < successVoteTime:
			inFavor++
		}
	}
	return inFavor == 0 || against >= 2 && 2*against > inFavor
}

// latency returns the median of the latencies heard since the given time, or zero.
func (vs *voters) latency(since time.Duration) time.Duration {
	return median(*vs, func(v voter) time.Duration {
		if v.heard < since {
			return 0
		}
		return v.latency
	})
}

// median returns the lower median of the positive values, or zero.
func median[T voter | *node](items []T, value func(T) time.Duration) time.Duration {
	values := make([]time.Duration, 0, maxVoters)
	for _, item := range items {
		if v := value(item); v > 0 {
			values = append(values, v)
		}
	}
	if len(values) == 0 {
		return 0
	}
	slices.Sort(values)
	return values[(len(values)-1)/2]
}
