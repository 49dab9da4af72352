package aggregate

import (
	"slices"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// panelSize is large enough that a tenth of the clients rarely fill a third of it.
	panelSize = 16
	// vouchTime is how long a client's successes speak for a node. It is short,
	// so that a client that has gone idle cannot overrule one that is calling.
	vouchTime = 2 * time.Second
	// accuseTime is how long a failure speaks against a node. It spans the gap
	// between a client's probes.
	accuseTime = 10 * time.Second
	// pardon is how many successes in a row withdraw an accusation.
	pardon = 50
)

// testimony is what one report says of one node.
type testimony struct {
	successes, failures int
	latency, timeout    time.Duration // zero if unknown
}

type witness struct {
	client           uint64
	heard            time.Duration
	latency, timeout time.Duration
	owed             int // successes until the client's accusation is withdrawn
}

// panel holds the clients that last reported on a node, the latest last. Each
// has one voice however much it sends, so a few cannot speak for all.
type panel []witness

func (p *panel) hear(now time.Duration, client uint64, t testimony) {
	w := witness{client: client, heard: now, timeout: t.timeout}
	if i := slices.IndexFunc(*p, func(w witness) bool { return w.client == client }); i >= 0 {
		w.owed = max((*p)[i].owed-t.successes, 0)
		*p = slices.Delete(*p, i, i+1)
	} else if len(*p) == panelSize {
		*p = slices.Delete(*p, 0, 1)
	}
	if t.successes > 0 {
		w.latency = t.latency
	}
	if t.failures > 0 {
		w.owed = pardon
	}
	*p = append(*p, w)
}

// agree reports whether failures are the node's fault: nobody vouches for it,
// or at least two and over a third of the witnesses accuse it.
func (p *panel) agree(now time.Duration) bool {
	accusers, vouchers := 0, 0
	for _, w := range *p {
		switch age := now - w.heard; {
		case w.owed > 0 && age < accuseTime:
			accusers++
		case w.owed == 0 && age < vouchTime:
			vouchers++
		}
	}
	return vouchers == 0 || accusers >= 2 && 2*accusers > vouchers
}

// latency returns the median of the latencies heard since the given time, or zero.
func (p *panel) latency(since time.Duration) time.Duration {
	return median(*p, func(w witness) time.Duration {
		if w.heard < since {
			return 0
		}
		return w.latency
	})
}

// timeout returns how long the typical witness waits for an answer.
func (p *panel) timeout() time.Duration {
	if timeout := median(*p, func(w witness) time.Duration { return w.timeout }); timeout > 0 {
		return timeout
	}
	return health.DefaultTimeout
}

// median returns the lower median of the positive values, or zero.
func median[T witness | *health.Record](items []T, value func(T) time.Duration) time.Duration {
	values := make([]time.Duration, 0, panelSize)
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
