package chaos

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Summary gives the history's figures in a line.
func (h History) Summary() string {
	endings, warned, failed := map[lbr.State]int{}, 0, 0
	for _, r := range h.Requests {
		ending, _ := r.ending()
		endings[ending.State]++
		if len(ending.Warnings) > 0 {
			warned++
		}
	}
	for _, call := range h.Calls {
		if call.Upstream == "" {
			failed++
		}
	}
	return fmt.Sprintf("%d requests %v, %d with a warning; gates %v; rollouts %v; %d calls, %d failed",
		len(h.Requests), endings, warned, h.Gates(), h.Rollouts(), len(h.Calls), failed)
}

// Tally counts gates or rollouts.
type Tally struct {
	Results map[string]int
	// Struck counts those in which a fault came mid-step, and Killed those in which that killed a process, by its kind.
	Struck int
	Killed map[string]int
}

func (t Tally) String() string {
	return fmt.Sprintf("%v, %d with a fault mid-step, kills among them %v", t.Results, t.Struck, t.Killed)
}

// Gates counts the requests that had a health check, but for those that went on to a rollout's steps.
func (h History) Gates() Tally {
	return h.tally(func(r *Request) bool { return r.Gated && !slices.ContainsFunc(r.Answers, Answer.inStep) }, func(a Answer) bool { return a.AtGate })
}

// Rollouts counts the requests that were seen in a step.
func (h History) Rollouts() Tally {
	return h.tally(func(r *Request) bool { return slices.ContainsFunc(r.Answers, Answer.inStep) }, Answer.inStep)
}

func (a Answer) inStep() bool { return a.Step > 0 }

func (h History) tally(counts func(*Request) bool, within func(Answer) bool) Tally {
	t := Tally{Results: map[string]int{}, Killed: map[string]int{}}
	for _, r := range h.Requests {
		if !counts(r) {
			continue
		}
		t.Results[resultOf(r)]++
		// Only a fault between two answers from within the stage surely came during it.
		seen := slices.DeleteFunc(slices.Clone(r.Answers), func(a Answer) bool { return !within(a) })
		struck, killed := false, map[string]bool{}
		for _, strike := range h.Strikes {
			if len(seen) > 0 && seen[0].At < strike.At && strike.At < seen[len(seen)-1].At {
				struck = true
				if strike.Action == Kill || strike.Action == Wipe {
					killed[strings.TrimRight(strike.Target, "-0123456789")] = true
				}
			}
		}
		if struck {
			t.Struck++
		}
		for kind := range killed {
			t.Killed[kind]++
		}
	}
	return t
}

func resultOf(r *Request) string {
	ending, _ := r.ending()
	if strings.Contains(ending.Message, "Superseded by") {
		return "superseded"
	}
	return strings.TrimPrefix(string(r.Version)+"/"+string(ending.State), "/")
}
