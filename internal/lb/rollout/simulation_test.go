package rollout_test

import (
	"cmp"
	"container/heap"
	"flag"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/aggregate"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
	"github.com/ballast-lb/ballast/internal/lb/rollout"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

var (
	runs      = flag.Int("rollouts", 3, "how many rollouts to simulate for each scenario")
	firstSeed = flag.Uint64("seed", 1, "the seed of the first simulated rollout")
	rate      = flag.Float64("rate", 200, "calls a second. The targets hold for the default")
)

const (
	callTimeout = 10 * time.Second
	// lead is how long the old upstreams serve before the rollout begins.
	lead = 5 * time.Second
)

// node is a node at one moment. A scenario changes its chance of failing a call, and the factor on its latency.
type node struct {
	isNew, first    bool
	since           time.Duration // the rollout began
	failure, slower float64
	// uncounted calls get a 404. That is also how a hang looks through a proxy that reports calls only as they end.
	uncounted bool
}

func failing(newRate, oldRate float64) func(*node) {
	return func(n *node) { n.failure = map[bool]float64{true: newRate, false: oldRate}[n.isNew] }
}

// during applies a change between two seconds of the rollout, on top of 1% failures.
func during(from, to float64, change func(*node)) func(*node) {
	return func(n *node) {
		if n.failure = 0.01; n.since.Seconds() >= from && n.since.Seconds() < to {
			change(n)
		}
	}
}

func onNew(change func(*node)) func(*node) {
	return func(n *node) {
		if n.isNew {
			change(n)
		}
	}
}

func onFirstNew(change func(*node)) func(*node) {
	return onNew(func(n *node) {
		if n.first {
			change(n)
		}
	})
}

func slowing(factor float64) func(*node) { return func(n *node) { n.slower = factor } }

func uncounted(n *node) { n.uncounted = true }

var scenarios = []struct {
	name   string
	change func(*node)
	// The share of rollouts that are undone must be in this range.
	least, most float64
	// early scenarios must be undone in the first step, at a median cost of at most 20 failed calls.
	early bool
}{
	{name: "equal, none fails", change: failing(0, 0), most: 0.01},
	{name: "equal, 1% fail", change: failing(0.01, 0.01), most: 0.01},
	{name: "equal, 10% fail", change: failing(0.1, 0.1), most: 0.01},
	{name: "equal, new nodes 5 times as slow for 10 s", change: during(0, 10, onNew(slowing(5))), most: 0.01},
	{name: "equal, new nodes 20 times as slow for 10 s", change: during(0, 10, onNew(slowing(20))), most: 0.01},
	{name: "equal, half of all calls fail from 40 to 55 s", change: during(40, 55, failing(0.5, 0.5)), most: 0.01},
	{name: "equal, all calls fail from 20 to 35 s", change: during(20, 35, failing(1, 1)), most: 0.01},
	{name: "equal, all calls fail from 35 to 50 s", change: during(35, 50, failing(1, 1)), most: 0.01},
	{name: "equal, all nodes 10 times as slow from 45 s", change: during(45, 999, slowing(10)), most: 0.01},
	{name: "equal, one new node fails for 1 s", change: during(50, 51, onFirstNew(failing(1, 0))), most: 0.01},
	{name: "new fail 20%, old none", change: failing(0.2, 0), least: 0.99, most: 1, early: true},
	{name: "new fail 20%, old 1%", change: failing(0.2, 0.01), least: 0.99, most: 1, early: true},
	{name: "new fail 20%, old 10%", change: failing(0.2, 0.1), most: 1},
	{name: "new fail 2%, old 0.1%", change: failing(0.02, 0.001), least: 0.95, most: 1},
	{name: "new fail all calls", change: failing(1, 0), least: 0.99, most: 1},
	{name: "one new node fails all calls", change: onFirstNew(failing(1, 0)), least: 0.99, most: 1},
	{name: "new 3 times as slow", change: onNew(slowing(3)), least: 0.95, most: 1},
	{name: "new hang", change: onNew(slowing(1e6)), least: 0.99, most: 1},
	{name: "new answer 404", change: onNew(uncounted), least: 0.99, most: 1},
	{name: "new answer 404 from 75 s", change: during(75, 999, onNew(uncounted)), least: 0.99, most: 1},
	{name: "one new node answers 404 from 75 s", change: during(75, 999, onFirstNew(uncounted)), least: 0.99, most: 1},
}

// TestSimulatedRollouts runs default rollouts through the real pickers, pooling and verdict.
func TestSimulatedRollouts(t *testing.T) {
	for _, scenario := range scenarios {
		t.Run(scenario.name, func(t *testing.T) {
			t.Parallel()
			var undone, early float64
			var costs []int
			verdicts := map[rollout.Verdict]int{}
			var times []time.Duration
			for seed := range uint64(*runs) {
				s := simulate(*firstSeed+seed, scenario.change)
				if verdicts[s.verdict]++; s.verdict.Against() {
					undone++
					costs, times = append(costs, s.newFailures), append(times, s.now-lead)
				}
				if s.verdict.Against() && s.step == 0 {
					early++
				}
			}
			undone, early = undone/float64(*runs), early/float64(*runs)
			t.Logf("%.1f%% undone (%d for failures, %d as slower, %d as shed), %.1f%% in the first step; medians: %d failed calls, %.0f s",
				100*undone, verdicts[rollout.MoreFailures], verdicts[rollout.Slower], verdicts[rollout.Shed], 100*early, median(costs), median(times).Seconds())
			if undone < scenario.least || undone > scenario.most || (scenario.early && (early < scenario.least || median(costs) > 20)) {
				t.Error("that misses the scenario's target")
			}
		})
	}
}

func median[T cmp.Ordered](values []T) (middle T) {
	if slices.Sort(values); len(values) > 0 {
		return values[len(values)/2]
	}
	return middle
}

// simulation is one rollout, of a service that is drawn from its seed.
type simulation struct {
	now    time.Duration
	agenda agenda
	random *rand.Rand

	change          func(*node)
	before, after   []lbr.Upstream
	latency, spread float64
	clients         []*picker.Balancer
	stats           *aggregate.Service

	options  lbr.Rollout
	tally    *rollout.Tally
	evidence *rollout.Evidence
	step     int
	began    time.Duration

	verdict     rollout.Verdict
	newFailures int
}

func simulate(seed uint64, change func(*node)) *simulation {
	random := rand.New(rand.NewPCG(seed, 0))
	defaults, _ := lbr.Options{}.WithBallast(lbr.BallastOptions{Rollout: &lbr.Rollout{}}).Ballast()
	s := &simulation{
		random: random, change: change, options: *defaults.Rollout, stats: aggregate.New(time.Time{}, health.Adaptive),
		tally:   rollout.NewTally(time.Time{}, 1),
		latency: 2 * math.Pow(100, random.Float64()) * float64(time.Millisecond), spread: 0.2 + 0.8*random.Float64(),
	}
	for i := range 1 + random.IntN(8) {
		s.before = append(s.before, lbr.Upstream{Address: "old" + strconv.Itoa(i)})
		s.after = append(s.after, lbr.Upstream{Address: "new" + strconv.Itoa(i)})
	}
	// One service in four is behind proxies that report outcomes, and follow no weights.
	policy := map[bool]health.Policy{true: health.RoundRobin, false: health.Adaptive}[random.IntN(4) == 0]
	for i := range 1 + random.IntN(4) {
		client := picker.New(nil, picker.Config{Policy: policy, Timeout: callTimeout, Clock: s, Random: random})
		s.clients = append(s.clients, client)
		s.everyPeriod(func() {
			if summary, ok := client.Summarize(); ok {
				_ = s.stats.AddSummary(s.time(), aggregate.Origin{Client: strconv.Itoa(i), ID: s.now.String(), Time: s.time()}, summary)
				for _, outcomes := range summary.Nodes {
					s.tally.Add(outcomes)
				}
			}
			if policy == health.Adaptive {
				client.Follow(s.stats.Weights(), 0)
			}
		})
	}
	s.serve(s.before)
	s.everyPeriod(s.judge)
	s.AfterFunc(lead, func() {
		s.evidence = rollout.NewEvidence(s.options, 0)
		s.beginStep()
	})
	for s.call(); s.verdict == rollout.Watch; {
		next := heap.Pop(&s.agenda).(task)
		s.now = next.at
		next.do()
	}
	return s
}

func (s *simulation) serve(upstreams []lbr.Upstream) {
	var nodes []health.Node
	var brought []string
	for _, upstream := range upstreams {
		if nodes = append(nodes, health.Node{Address: upstream.Address, Weight: upstream.Weight.Int()}); upstream.Address[0] == 'n' {
			brought = append(brought, upstream.Address)
		}
	}
	s.stats.SetNodes(nodes)
	for _, client := range s.clients {
		client.SetNodes(nodes)
	}
	s.tally.SetUpstreams(upstreams, brought)
}

func (s *simulation) beginStep() {
	var upstreams []lbr.Upstream
	upstreams, s.evidence.Share = rollout.Split(s.before, s.after, s.options.Steps[s.step])
	s.serve(upstreams)
	s.began = s.now
	s.evidence.BeginStep(s.step)
}

func (s *simulation) judge() {
	s.stats.Tick(s.time())
	if s.evidence == nil {
		return
	}
	s.evidence.Add(s.tally.Take(s.time(), s.stats.Weights().Nodes))
	switch verdict := s.evidence.Verdict(s.now - s.began); {
	case verdict == rollout.Watch:
	case verdict.Against() || s.step+1 == len(s.options.Steps):
		s.verdict = verdict
	default:
		s.step++
		s.beginStep()
	}
}

// call makes a call, and schedules the next.
func (s *simulation) call() {
	s.AfterFunc(time.Duration(s.random.ExpFloat64()*float64(time.Second) / *rate), s.call)
	client := s.clients[s.random.IntN(len(s.clients))]
	if call, err := client.Pick(); err == nil {
		s.answer(call)
		return
	}
	client.Hold(func(call picker.Call, err error) {
		if err == nil {
			s.answer(call)
		}
	})
}

func (s *simulation) answer(call picker.Call) {
	n := node{isNew: call.Node()[0] == 'n', first: call.Node()[3:] == "0", since: s.now - lead, slower: 1}
	s.change(&n)
	outcome, latency := health.Success, n.slower*s.latency*math.Exp(s.spread*(s.random.NormFloat64()-s.spread/2))
	switch {
	case latency >= float64(callTimeout):
		outcome, latency = health.Timeout, float64(callTimeout)
	case n.uncounted:
		outcome = health.Ignored
	case s.random.Float64() < n.failure:
		outcome = health.Failure
	}
	if n.isNew && outcome != health.Success {
		s.newFailures++
	}
	s.AfterFunc(time.Duration(latency), func() { call.Done(outcome) })
}

func (s *simulation) everyPeriod(do func()) {
	var repeat func()
	repeat = func() { do(); s.AfterFunc(health.Period, repeat) }
	s.AfterFunc(time.Duration(s.random.Int64N(int64(health.Period))), repeat)
}

func (s *simulation) time() time.Time    { return time.Time{}.Add(s.now) }
func (s *simulation) Now() time.Duration { return s.now }
func (s *simulation) AfterFunc(delay time.Duration, do func()) {
	heap.Push(&s.agenda, task{s.now + delay, do})
}

type task struct {
	at time.Duration
	do func()
}

// agenda is a heap of tasks, the earliest first.
type agenda []task

func (a *agenda) Len() int           { return len(*a) }
func (a *agenda) Less(i, j int) bool { return (*a)[i].at < (*a)[j].at }
func (a *agenda) Swap(i, j int)      { (*a)[i], (*a)[j] = (*a)[j], (*a)[i] }
func (a *agenda) Push(item any)      { *a = append(*a, item.(task)) }
func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}
