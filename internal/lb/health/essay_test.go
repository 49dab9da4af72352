package health

import (
	"math"
	"testing"
	"time"
)

func TestEssayWeights(t *testing.T) {
	const nodes = 4
	type batch struct {
		at                  time.Duration
		successes, finished float64
	}
	for name, tc := range map[string]struct {
		rate    SuccessRate
		batches []batch
		at      time.Duration
		want    float64
	}{
		"a new node is healthy":        {new(window), nil, 0, 1},
		"the rate is cubed":            {new(window), []batch{{0, 5, 10}}, 0, 0.125},
		"a newer bucket counts thrice": {new(window), []batch{{0, 0, 10}, {5 * time.Second, 10, 10}}, 5 * time.Second, 0.75 * 0.75 * 0.75},
		"the sixth bucket counts":      {new(window), []batch{{0, 0, 243}, {25 * time.Second, 1, 1}}, 29 * time.Second, 0.125},
		"the seventh does not":         {new(window), []batch{{0, 0, 243}, {30 * time.Second, 1, 1}}, 30 * time.Second, 1},
		"the sticky bucket lasts":      {new(window), []batch{{0, 0, 10}, {5 * time.Second, 5, 10}}, time.Hour, 0.125},
		"the floor follows the cube":   {new(window), []batch{{0, 0, 10}}, time.Hour, 0.0001 / nodes},
		"the floor needs no empty row": {new(window), []batch{{0, 0, 10}}, 0, 0.0001 / nodes},
		"the average starts healthy":   {new(average), nil, 0, 1},
		"the average decays likewise":  {new(average), []batch{{0, 0, 10}, {5 * time.Second, 10, 10}}, time.Minute, 0.75 * 0.75 * 0.75},
	} {
		for _, b := range tc.batches {
			tc.rate.Add(b.at, b.successes, b.finished)
		}
		if got := tc.rate.Weight(tc.at, nodes); math.Abs(got-tc.want) > 1e-12 {
			t.Errorf("%s: weight = %v, want %v", name, got, tc.want)
		}
	}
}
