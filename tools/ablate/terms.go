package main

import (
	"time"

	"github.com/ballast-lb/ballast/internal/lb/sim"
)

// term is a rule of the default policy, with the edit that removes it and a scenario that needs it.
type term struct {
	name, scenario          string
	timeout                 time.Duration
	algorithm               string
	figure                  figure
	file, code, replacement string
}

type figure struct {
	name, format string
	of           func(sim.Result) float64
}

func terms() []term {
	var (
		success = figure{"success, %", "%.1f", func(r sim.Result) float64 { return r.Success }}
		p99     = figure{"p99, ms", "%.0f", func(r sim.Result) float64 { return r.P99 }}
		share   = figure{"node's share, %", "%.1f", func(r sim.Result) float64 { return r.Share }}
		back    = figure{"recovery, s", "%.1f", func(r sim.Result) float64 { return r.Recover }}
	)
	const (
		alone, shared, follower = sim.Alone, sim.Shared, sim.Follower
		short, usual, long      = time.Second, 5 * time.Second, time.Minute
		adaptive, limiter       = "picker/adaptive.go", "picker/limiter.go"
	)
	return []term{
		{"failing", "small/flaky50", usual, alone, success, adaptive, "case n.record.Failing(&a.average):", "case false:"},
		{"silent", "small/hang", long, alone, success, adaptive, "case n.unanswered > 1 &&", "case false &&"},
		{"slow", "small/cpu", usual, alone, p99, adaptive, "case n.latency.Mean() > a.slowAt:", "case false:"},
		{"full", "small/cold", usual, alone, p99, adaptive, "case a.full(n, now):", "case false:"},
		{"base", "small/nethang", usual, shared, success, "health/latency.go", ", l.level >= levelBlocks:", ":"},
		{"room", "small/manycasc", usual, alone, success, adaptive, "n.silence(now) <= limit && (outdated || n.latency.Within(limit))", "(outdated || limit > 0)"},
		{"reliability", "small/down400", usual, alone, success, adaptive, " && !n.record.Unreliable(&a.average)", ""},
		{"quota", "random/492", usual, shared, success, "health/record.go", "saferMargin = 0.001", "saferMargin = 1e9"},
		{"proven concurrency", "random/8", short, shared, success, adaptive, "case !to.withinProven():", "case to == nil:"},
		{"stale evidence", "small/latecasc", usual, shared, success, adaptive, "chance = a.staleShare", "chance = 1"},
		{"probes", "small/down", usual, alone, back, "picker/adaptive.go", "a.probeDue(n, state, now) ||", ""},
		{"harm", "small/overload", long, shared, success, limiter, "if now < l.pausedUntil ||", "if now >= 0 ||"},
		{"target", "small/manyover", long, shared, success, limiter, "min((harm.Wait-base)/2, queueTarget+3*base)", "harm.Wait-base"},
		{"limit", "small/overload", usual, shared, success, limiter, "step < 0 || inUse", "step < 0 || inUse && false"},
		{"newest first", "small/retryover", usual, shared, success, "picker/hold.go", "b.held.Back()", "b.held.Front()"},
		{"trial", "small/netswing", short, shared, success, limiter, "gaveUp := l.giveUpAt > 0 &&", "gaveUp := false &&"},
		{"pooled states", "small/lowhang", long, shared, success, "aggregate/node.go", "case n.stalled > 1:", "case false:"},
		{"agreement", "small/lowcutoff", usual, shared, share, "aggregate/node.go", "if !n.voters.agree(now) {", "if false {"},
		{"ramp", "small/tightdown", usual, follower, success, "aggregate/shares.go", "maxStep, rampStep = 0.15, 0.025", "maxStep, rampStep = 10, 10"},
		{"alarm", "small/manyover", usual, shared, success, adaptive, "if a.advice.harm > 0 &&", "if false &&"},
	}
}
