package jskv

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
)

// gatedBatcher takes three items a call, and each call waits for the gate.
func gatedBatcher() (c *Batcher[int, []int], calls *[][]int, gate chan struct{}) {
	calls, gate = new([][]int), make(chan struct{})
	return NewBatcher(func(int) float64 { return 0.3 }, func(ctx context.Context, items []int) ([]int, error) {
		*calls = append(*calls, items)
		select {
		case <-gate:
			return items, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}), calls, gate
}

func TestCallersThatArriveDuringACallShareTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, calls, gate := gatedBatcher()
		for item := range 6 {
			go func() {
				if result, index, err := c.Do(t.Context(), item); err != nil || result[index] != item {
					t.Errorf("item %d got index %d in %v (%v)", item, index, result, err)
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
		c, _, gate := gatedBatcher()
		impatient, leave := context.WithCancel(t.Context())
		var errs [3]error
		for item, ctx := range []context.Context{t.Context(), impatient, t.Context()} {
			errs[item] = errors.New("no answer")
			go func() { _, _, errs[item] = c.Do(ctx, item) }()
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
