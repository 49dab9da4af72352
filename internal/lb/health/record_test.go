package health

import (
	"math/rand/v2"
	"testing"
	"time"
)

// play records 600 calls to each node in turn. A node fails one call in every so many, or none at zero.
func play(failEvery ...int) ([]Record, *Average) {
	records, average := make([]Record, len(failEvery)), &Average{}
	for call := range 600 {
		for i, every := range failEvery {
			outcome := Success
			if every > 0 && call%every == 0 {
				outcome = Failure
			}
			records[i].Add(CountsOf(outcome))
			average.Add(CountsOf(outcome))
		}
	}
	return records, average
}

func TestFailingIsRelative(t *testing.T) {
	for name, tc := range map[string]struct {
		failEvery []int
		want      bool
	}{
		"half beside sound nodes":  {[]int{2, 0, 0}, true},
		"half beside dead nodes":   {[]int{2, 1, 1}, false},
		"dead beside a half":       {[]int{1, 1, 2}, true},
		"a rate that all share":    {[]int{10, 10, 10}, false},
		"too rare to tell by":      {[]int{100, 0, 0}, false},
		"dead among only the dead": {[]int{1, 1, 1}, false},
	} {
		if records, average := play(tc.failEvery...); records[0].Failing(average) != tc.want {
			t.Errorf("%s: failing = %v", name, !tc.want)
		}
	}
}

func TestOnlyAnUnlikelyRunOfFailuresDiscountsThePast(t *testing.T) {
	records, _ := play(0, 2)
	for i, wantHalved := range []bool{true, false} {
		before := records[i].failed.good
		for range 3 {
			records[i].Add(CountsOf(Failure))
		}
		if halved := records[i].failed.good < before/2; halved != wantHalved {
			t.Errorf("three failures leave node %d with %.1f of %.1f successes", i, records[i].failed.good, before)
		}
	}
}

func TestTheBaseRisesOnlyToALevelLatencyWithNoExtraLoad(t *testing.T) {
	const ms = time.Millisecond
	for name, tc := range map[string]struct {
		growth time.Duration // for each call, of which there are 100 a second
		loaded bool
		want   time.Duration
	}{
		"a slow network":  {want: 200 * ms},
		"a growing queue": {growth: ms, want: 20 * ms},
		"moved load":      {loaded: true, want: 20 * ms},
	} {
		var l Latency
		for call := range 1000 {
			now := time.Duration(call) * 10 * ms
			if call <= 500 {
				l.Add(now, 20*ms, 1, false)
			} else {
				l.Add(now, 200*ms+time.Duration(call-500)*tc.growth, 1, tc.loaded)
			}
		}
		if l.Base() != tc.want {
			t.Errorf("%s: the base is %v, want %v", name, l.Base(), tc.want)
		}
	}
}

func TestTheBaseFollowsALastingRiseThatIsNoisy(t *testing.T) {
	var l Latency
	now, random := time.Duration(0), rand.New(rand.NewPCG(1, 1))
	for call := range 1000 {
		latency := 3 * time.Millisecond
		if call > 500 {
			latency = time.Duration((40 + 60*random.ExpFloat64()) * float64(time.Millisecond))
		}
		now += 3 * latency
		l.Add(now, latency, 1, false)
	}
	if l.Base() < 70*time.Millisecond {
		t.Errorf("the base is %v, under calls of 100 ms", l.Base())
	}
}

func TestOutcomeOfAStatus(t *testing.T) {
	for status, want := range map[int]Outcome{0: Ignored, 101: Success, 200: Success, 304: Success, 404: Ignored, 429: Failure, 500: Failure} {
		if got := OutcomeOf(status); got != want {
			t.Errorf("%d is %v, want %v", status, got, want)
		}
	}
}
