package store

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
)

// heldConvoy takes three loads a call, and each call waits to be let through.
func heldConvoy() (c *convoy[int, []int], calls *[][]int, gate chan struct{}) {
	calls, gate = new([][]int), make(chan struct{})
	return newConvoy(func(int) float64 { return 0.3 }, func(ctx context.Context, loads []int) ([]int, error) {
		*calls = append(*calls, loads)
		select {
		case <-gate:
			return loads, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}), calls, gate
}

func TestThoseWhoComeDuringACallShareTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, calls, gate := heldConvoy()
		for load := range 6 {
			go func() {
				if result, place, err := c.send(t.Context(), load); err != nil || result[place] != load {
					t.Errorf("load %d got place %d in %v (%v)", load, place, result, err)
				}
			}()
			synctest.Wait()
		}
		close(gate)
		synctest.Wait()
		if want := [][]int{{0}, {1, 2, 3}, {4, 5}}; !slices.EqualFunc(*calls, want, slices.Equal) {
			t.Errorf("the calls are %v, want %v", *calls, want)
		}
	})
}

func TestACallerThatLeavesFailsNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, _, gate := heldConvoy()
		impatient, leave := context.WithCancel(t.Context())
		var errs [3]error
		for load, ctx := range []context.Context{t.Context(), impatient, t.Context()} {
			errs[load] = errors.New("no answer")
			go func() { _, _, errs[load] = c.send(ctx, load) }()
			synctest.Wait()
		}
		gate <- struct{}{}
		synctest.Wait()
		leave()
		synctest.Wait()
		close(gate)
		synctest.Wait()
		if errs != [...]error{nil, context.Canceled, nil} {
			t.Errorf("the callers got %v", errs)
		}
	})
}
