package main

import "github.com/ballast-lb/ballast/internal/lb/sim"

// term is a part of the default policy, with the edit that removes it and the
// scenario that needs it.
type term struct {
	name                    string
	scenario, algorithm     string
	figure                  figure
	file, code, replacement string
}

type figure struct {
	name, format string
	of           func(sim.Result) float64
}

func terms() []term {
	var (
		success = figure{"success, %", "%.2f", func(r sim.Result) float64 { return r.Success }}
		refused = figure{"refused, %", "%.2f", func(r sim.Result) float64 { return r.Refused }}
		share   = figure{"node's share, %", "%.1f", func(r sim.Result) float64 { return r.Share }}
		uneven  = figure{"uneven stretches, %", "%.1f", func(r sim.Result) float64 { return r.Uneven }}
		p99     = figure{"p99, ms", "%.0f", func(r sim.Result) float64 { return r.P99 }}
		shed    = figure{"shed, s", "%.1f", func(r sim.Result) float64 { return r.Shed }}
		back    = figure{"recover, s", "%.1f", func(r sim.Result) float64 { return r.Recover }}
	)
	const alone, shared, follower = sim.Alone, sim.Shared, sim.WeightsOnly
	return []term{
		{"doubt", "wide/blip", shared, back, "health/record.go", "doubt*math.Sqrt(r.failures)", "0.0"},
		{"harmless odds", "small/rare", follower, p99, "health/record.go", "harmlessOdds = 0.005", "harmlessOdds = 1e-9"},
		{"background", "small/noisy", follower, p99, "health/survey.go", "background+backgroundDoubt*math.Sqrt(background)", "0"},
		{"run of failures", "wide/combo", alone, success, "health/record.go", "r.successes /= 2", ""},
		{"bound on failures", "wide/blip", shared, back, "health/record.go", "r.failures > maxFailures", "false"},
		{"fading by calls", "small/lowcutoff", shared, success, "health/survey.go", "math.Exp(-byCalls)", "0*byCalls"},
		{"calls per sick node", "small/big", alone, success, "health/survey.go", "max(s.sick, 1)", "1"},
		{"speed", "small/cpu", shared, p99, "picker/weigh.go", "Speed(b.tolerated())", "Speed(0)"},
		{"silence", "small/hang", alone, success, "picker/weigh.go", "share * share * share", "1 + 0*share"},
		{"rotation", "small/loopback", alone, uneven, "picker/balancer.go", "b.policy != health.Adaptive", "true"},
		{"run of slow calls", "small/loopback", alone, uneven, "health/record.go", "r.strikes-luckyStrikes", "steepness"},
		{"long polls", "small/longpoll", alone, share, "picker/weigh.go", "1/float64(n.unanswered)", "0"},
		{"open calls", "small/cascade", alone, success, "picker/weigh.go", "(load * load)", "(1 + 0*load)"},

		{"limit", "small/cascade", alone, success, "picker/weigh.go", "n.gauge.Admits(n.inFlight)", "true"},
		{"limit on timeouts", "small/allhang", shared, refused, "health/gauge.go", "case r.Unresponsive:", "case false:"},
		{"quick calls", "small/spreadlate", alone, refused, "health/gauge.go", "2*g.fastest", "g.latency"},
		{"first timeout", "small/spreadone", shared, refused, "health/gauge.go", "g.busy < r.Timeout", "false"},
		{"calm time", "wide/overload", shared, success, "health/gauge.go", "g.calm+r.Elapsed <= calmTime", "false"},
		{"base falls", "small/netover", shared, success, "health/gauge.go", "Blend(r.Elapsed, baseFall)", "0"},
		{"base rises", "small/netdrift", shared, refused, "health/gauge.go", "case !g.limited:", "case false:"},
		{"step test", "small/net600", shared, success, "health/gauge.go", "|| stepped ||", "|| stepped && false ||"},
		{"shedding test", "small/netramp", shared, success, "health/trial.go", "return unmoved ||", "return unmoved && false ||"},
		{"spread test", "slow/spreadlate", shared, success, "health/trial.go", "t.varied > variedTime", "false"},
		{"dips", "small/netwobble", shared, success, "health/trial.go", "t.dip > longestDip", "t.dip > 0"},
		{"pressing", "lean/manyover", shared, success, "health/trial.go", "t.above > pressTime", "false"},
		{"giving up", "small/netsettle", shared, success, "health/trial.go", "t.above > giveUpTime+2*latency", "false"},

		{"agreement", "small/lowcutoff", shared, share, "aggregate/node.go", "!n.witnesses.agree(now)", "false"},
		{"fastest call apart", "small/spreadlate", shared, refused, "picker/fleet.go", "t.successes > 1", "false"},
		{"stalled calls", "small/lowhang", shared, success, "picker/fleet.go", "usual > 0 &&", "false &&"},
		{"fleet's latency", "small/lowhang", shared, p99, "picker/fleet.go", "usual = max(usual, b.fleet.latency)", ""},
		{"slow return", "small/lowdown", shared, success, "aggregate/node.go", "maxRise*max(n.preference, riseFrom)", "1"},
		{"pooled speed", "wide/cpu", follower, p99, "aggregate/node.go", "Speed(tolerated)", "Speed(0)"},
		{"prompt fading", "wide/lowhang", shared, back, "picker/weigh.go", "Forget(prompt)", "Forget(rationed + 0*prompt)"},
		{"cut-off client", "small/lowcutoff", shared, success, "picker/weigh.go", "n.advice >= shunnedAdvice", "false"},
		{"no gain from idling", "small/flaky10", shared, shed, "picker/weigh.go", "if b.shunned(n, now) {", "if false {"},
		{"standard of health", "sparse/combo", shared, success, "picker/weigh.go", "!b.shunned(n, now) ||", "true ||"},
		{"relief", "fast/needflaky", follower, success, "aggregate/service.go", "relieve(s.nodes)", ""},
		{"fleet cap", "small/manycasc", shared, success, "aggregate/service.go", "weights.Cap = ", "_ = "},
		{"tight fleet", "small/manycasc", follower, success, "aggregate/fit.go", "case !tight:", "case true:"},
		{"crowded growth", "small/cascade", follower, success, "aggregate/fit.go", "case n.gauge.Crowded():", "case false:"},
		{"dead node's ceiling", "small/manycasc", follower, success, "aggregate/fit.go", "case n.hopeless():", "case false:"},
		{"placing the excess", "small/cascade", follower, success, "aggregate/service.go", "placeExcess(shares, excess)", ""},
	}
}
