package picker

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

// endAll ends calls after the given time.
func (r *rig) endAll(calls []Call, after time.Duration, outcome health.Outcome) {
	r.now += after
	for i := range calls {
		calls[i].Done(outcome)
	}
}

// harmed returns a rig whose calls have waited ever longer, and then failed after a second.
func harmed(t *testing.T) *rig {
	r := newRig(t, health.Adaptive)
	r.call(3000)
	r.endAll(r.open(30), 900*time.Millisecond, health.Success)
	r.endAll(r.open(30), time.Second, health.Failure)
	r.pass(time.Second)
	return r
}

// atLimit returns a harmed rig that admits no more calls, and those that it did admit.
func atLimit(t *testing.T) (*rig, []Call) {
	r := harmed(t)
	return r, r.open(500)
}

// holdCalls holds some calls, and returns what becomes of each: a node, an error's text, or nothing yet.
func (r *rig) holdCalls(count int) (fates []string, held []*HeldCall) {
	fates = make([]string, count)
	for i := range fates {
		held = append(held, r.Hold(func(_ Call, err error) {
			fates[i] = "sent"
			if err != nil {
				fates[i] = err.Error()
			}
		}))
	}
	return fates, held
}

func TestOnlyHarmLimitsCalls(t *testing.T) {
	for name, play := range map[string]func(*rig){
		"slow calls":     func(r *rig) { r.endAll(r.open(300), time.Minute, health.Success) },
		"a burst":        func(r *rig) { r.open(5000) },
		"quick failures": func(r *rig) { r.call(1000, "a", "b", "c") },
		"an endpoint that hangs": func(r *rig) {
			calls := r.open(300)
			r.call(5000)
			r.endAll(calls, 0, health.Timeout)
		},
		"the first timeouts of a sudden stop": func(r *rig) { r.endAll(r.open(300), time.Second, health.Timeout) },
	} {
		r := newRig(t, health.Adaptive)
		r.call(3000)
		play(r)
		r.wantBetween("calls admitted after "+name, len(r.open(500)), 500, 500)
	}
	r := harmed(t)
	r.wantBetween("calls admitted after harm", len(r.open(500)), 1, 5)
	if summary, _ := r.Summarize(); summary.Held != 1 {
		t.Errorf("the summary has %d calls held, want 1", summary.Held)
	}
}

func TestTheNewestHeldCallGoesFirst(t *testing.T) {
	r, open := atLimit(t)
	fates, held := r.holdCalls(4)
	if !r.Cancel(held[3]) {
		t.Error("a held call could not be canceled")
	}
	r.endAll(open[:1], time.Millisecond, health.Abandoned)
	if diff := cmp.Diff([]string{"", "", "sent", ""}, fates); diff != "" || r.Cancel(held[2]) {
		t.Errorf("a sent call could be canceled, or the calls differ (-want +got):\n%s", diff)
	}
}

func TestHeldCallsAreBoundedInNumberAndTime(t *testing.T) {
	r, _ := atLimit(t)
	fates, _ := r.holdCalls(maxHeld + 2)
	if fates[1] != ErrOverloaded.Error() || fates[2] != "" {
		t.Errorf("the oldest calls are %q, want two refused", fates[:3])
	}
	r.pass(maxHoldTime - 1)
	if fates[2] != "" {
		t.Errorf("before its time, the oldest call is %q", fates[2])
	}
	r.pass(1)
	if fates[2] != ErrOverloaded.Error() || r.held.Len() > 0 {
		t.Errorf("the oldest call is %q, with %d still held", fates[2], r.held.Len())
	}
}

func TestHeldCallsFailOnceNoNodeIsLeft(t *testing.T) {
	r, _ := atLimit(t)
	fates, _ := r.holdCalls(1)
	r.SetNodes(nil)
	r.pass(holdInterval)
	if fates[0] != ErrNoNodes.Error() {
		t.Errorf("the call is %q", fates[0])
	}
}

func TestAWaitEndsWithItsContext(t *testing.T) {
	r, _ := atLimit(t)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := r.Wait(ctx); !errors.Is(err, context.Canceled) || !errors.Is(err, ErrOverloaded) || r.held.Len() > 0 {
		t.Errorf("error = %v, with %d calls still held", err, r.held.Len())
	}
}

func TestTheLimiterGivesUpIfFewerCallsAreNoQuicker(t *testing.T) {
	r := harmed(t)
	r.endAll(r.open(1), 900*time.Millisecond, health.Success)
	r.pass(3 * time.Second)
	calls := r.open(500)
	r.wantBetween("calls admitted after the trial", len(calls), 500, 500)
	r.endAll(calls, time.Second, health.Failure)
	r.wantBetween("calls admitted after more harm within the pause", len(r.open(500)), 500, 500)
}

func TestTheLimiterEndsOnceItIsNotNeeded(t *testing.T) {
	r := harmed(t)
	r.wantBetween("calls refused on the way", r.call(10_000)[""], 0, 0)
	r.wantBetween("calls admitted at once", len(r.open(500)), 500, 500)
}

func TestTheLimiterEndsOnAnswersThatAreIgnored(t *testing.T) {
	r := newRig(t, health.Adaptive)
	r.call(3000)
	r.pass(time.Minute)
	r.endAll(r.open(100), time.Second, health.Timeout)
	r.wantBetween("calls admitted after a sudden stop", len(r.open(500)), 1, 10)
	r.pass(time.Second)
	r.pass(time.Second)
	admitted := 0
	for range 100 {
		calls := r.open(20)
		admitted = len(calls)
		r.endAll(calls, 20*time.Millisecond, health.Ignored)
	}
	r.wantBetween("calls admitted once they are answered", admitted, 20, 20)
}

func TestTheEssayHoldsNoCall(t *testing.T) {
	r := newRig(t, health.Essay)
	r.open(100)
	if _, err := r.Wait(t.Context()); !errors.Is(err, ErrOverloaded) {
		t.Errorf("error = %v", err)
	}
}
