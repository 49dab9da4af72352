package chaos

import (
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// longestRemoval is far more than a removal takes with no fault, even on a busy machine.
const longestRemoval = 20 * time.Second

// deserved reports whether a request failed for its own upstream, or because its own client removed that.
func (c *checker) deserved(r *Request, ending Answer) bool {
	says := func(text string) bool { return strings.Contains(ending.Message, text) }
	return r.Version == Dead && says("Health check failed") || r.Version == Bad && says("Rollout failed") ||
		r.Gated && slices.ContainsFunc(c.byService[r.Service], func(later *Request) bool {
			return later.Posted > r.Posted && later.onlyRemoves() && slices.Contains(later.Remove, r.Add) && says("Superseded by request "+later.ID+",")
		})
}

func (r *Request) onlyRemoves() bool { return r.Add == "" && len(r.Remove) > 0 }

func (c *checker) checkStages() {
	for _, requests := range c.byService {
		for i, r := range requests {
			ending, _ := r.ending()
			if r.Gated && ending.State == lbr.Success && c.passedAt(r) > ending.At {
				c.violate(Gated, "%s ended %+v, and %s had passed no health check", r.ID, ending, r.Add)
			}
			if i == 0 || !r.onlyRemoves() || !requests[i-1].Gated {
				continue
			}
			ahead, _ := requests[i-1].ending()
			if calm := c.longestCalm(Span{r.Posted, min(ending.At, ahead.At)}); calm > longestRemoval {
				c.violate(Prompt, "%s waited behind %s for %v with no fault", r.ID, requests[i-1].ID, calm)
			}
		}
	}
	for _, service := range c.End.Splits {
		c.violate(NoSplit, "%s still has a stored rollout", service)
	}
	for service, weighted := range c.End.Weighted {
		if want := sorted(c.End.Committed[service].Upstreams); !slices.Equal(sorted(weighted), want) {
			c.violate(NoSplit, "the weights of %s are for %v, want %v", service, weighted, want)
		}
	}
}

// passedAt returns when a request's upstream first passed a health check for it, which may be never.
func (c *checker) passedAt(r *Request) Moment {
	for _, at := range c.Passes[r.Add] {
		if at >= r.Posted {
			return at
		}
	}
	return never
}

// longestCalm returns the longest part of a span that lies between rounds.
func (h *History) longestCalm(span Span) (longest time.Duration) {
	for _, round := range h.Rounds {
		if round.overlaps(span) {
			longest, span.From = max(longest, round.From-span.From), round.Until
		}
	}
	return max(longest, span.Until-span.From)
}
