package health

import (
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func recordOf(policy Policy, successes, failures int) *Record {
	r := NewRecord(policy)
	r.Add(0, successes, failures)
	return &r
}

func healthAmong(r *Record, peers ...*Record) float64 {
	return r.Health(0, NewSurvey(append(peers, r)))
}

func TestHealthIsRelative(t *testing.T) {
	flaky := recordOf(Adaptive, 50, 50)
	if got := healthAmong(flaky, recordOf(Adaptive, 100, 0)); got > 0.001 {
		t.Errorf("beside a sound node, health = %v, want next to none", got)
	}
	if got := healthAmong(flaky, recordOf(Adaptive, 0, 20)); got != 1 {
		t.Errorf("beside a dead node, health = %v, want 1", got)
	}
}

func TestOnlyAnUnlikelyRunOfFailuresErasesThePast(t *testing.T) {
	sound, flaky := recordOf(Adaptive, 100, 0), recordOf(Adaptive, 4, 4)
	sound.Add(0, 0, 4)
	flaky.Add(0, 0, 4)
	if sound.successes > 25 || flaky.successes != 4 {
		t.Errorf("after four failures, %v of a sound node's 100 successes count and %v of a flaky one's 4; want few and all", sound.successes, flaky.successes)
	}
}

func TestAnyNumberOfFailuresFadesWithinTenSeconds(t *testing.T) {
	r := NewRecord(Adaptive)
	for range 1000 {
		r.Add(0, 0, 1000)
	}
	r.Forget(RetentionByTime(10 * time.Second))
	if got := healthAmong(&r, recordOf(Adaptive, 100, 0)); got != 1 {
		t.Errorf("health = %v, want 1", got)
	}
}

func TestFailuresThatAllNodesShareCountAgainstNone(t *testing.T) {
	lucky, unlucky, sick := NewRecord(Adaptive), NewRecord(Adaptive), NewRecord(Adaptive)
	for _, r := range []*Record{&lucky, &unlucky, &sick} {
		for range 50 {
			r.Add(0, 99, 1)
		}
		r.Forget(0)
	}
	lucky.Add(0, 100, 0)
	unlucky.Add(0, 97, 3)
	sick.Add(0, 70, 30)
	if unlucky, sick := healthAmong(&unlucky, &lucky), healthAmong(&sick, &lucky); unlucky != 1 || sick > 0.01 {
		t.Errorf("health = %v at 3%% failures and %v at 30%%, want 1 and next to none", unlucky, sick)
	}
}

func TestFailingFastSetsNoStandardOfLatency(t *testing.T) {
	sound, broken := recordOf(Adaptive, 100, 0), recordOf(Adaptive, 5, 95)
	sound.AddLatency(20*time.Millisecond, 10, 0)
	broken.AddLatency(time.Millisecond, 5, 0)
	if got := NewSurvey([]*Record{sound, broken}).Latency; got != 20*time.Millisecond {
		t.Errorf("latency = %v, want the sound node's", got)
	}
}

func TestHealthStaysInRange(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		policy := rapid.SampledFrom([]Policy{Adaptive, Essay, Essay2019}).Draw(t, "policy")
		records := []*Record{recordOf(policy, 0, 0), recordOf(policy, 0, 0)}
		now, count := time.Duration(0), rapid.IntRange(0, 1_000_000)
		for range 20 {
			now += time.Duration(rapid.Int64Range(0, int64(time.Hour)).Draw(t, "pause"))
			r := records[rapid.IntRange(0, 1).Draw(t, "node")]
			r.Add(now, count.Draw(t, "successes"), count.Draw(t, "failures"))
			r.Forget(rapid.Float64Range(0, 1).Draw(t, "keep"))
			if got := r.Health(now, NewSurvey(records)); got <= 0 || got > 1 || math.IsNaN(got) {
				t.Fatalf("health = %v", got)
			}
		}
	})
}

func TestEssayWeights(t *testing.T) {
	const nodes = 4
	type batch struct {
		at                  time.Duration
		successes, finished float64
	}
	for name, tc := range map[string]struct {
		rate    successRate
		batches []batch
		at      time.Duration
		want    float64
	}{
		"a new node is healthy":        {new(window), nil, 0, 1},
		"the rate is cubed":            {new(window), []batch{{0, 5, 10}}, 0, 0.125},
		"a newer bucket counts thrice": {new(window), []batch{{0, 0, 10}, {5 * time.Second, 10, 10}}, 5 * time.Second, cube(0.75)},
		"the sixth bucket counts":      {new(window), []batch{{0, 0, 243}, {25 * time.Second, 1, 1}}, 29 * time.Second, 0.125},
		"the seventh does not":         {new(window), []batch{{0, 0, 243}, {30 * time.Second, 1, 1}}, 30 * time.Second, 1},
		"the sticky bucket lasts":      {new(window), []batch{{0, 0, 10}, {5 * time.Second, 5, 10}}, time.Hour, 0.125},
		"the floor follows the cube":   {new(window), []batch{{0, 0, 10}}, time.Hour, 0.0001 / nodes},
		"the floor needs no empty row": {new(window), []batch{{0, 0, 10}}, 0, 0.0001 / nodes},
		"the average starts healthy":   {new(average), nil, 0, 1},
		"the average decays likewise":  {new(average), []batch{{0, 0, 10}, {5 * time.Second, 10, 10}}, time.Minute, cube(0.75)},
	} {
		for _, b := range tc.batches {
			tc.rate.add(b.at, b.successes, b.finished)
		}
		if got := tc.rate.weight(tc.at, nodes); math.Abs(got-tc.want) > 1e-12 {
			t.Errorf("%s: weight = %v, want %v", name, got, tc.want)
		}
	}
}
