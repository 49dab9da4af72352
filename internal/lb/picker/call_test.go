package picker

import (
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

func TestAStreamIsReportedLikeACallThatEndedWhenItsClockStopped(t *testing.T) {
	for _, outcome := range []health.Outcome{health.Success, health.Failure} {
		report := func(stream bool) events.Outcomes {
			r := newRig(t, health.Adaptive)
			call, err := r.Pick()
			if err != nil {
				t.Fatal(err)
			}
			r.pass(3 * time.Millisecond)
			if stream {
				call.StopClock()
				r.pass(time.Hour)
				call.StopClock()
			}
			if call.Done(outcome); call.node.open != 0 {
				t.Errorf("the node has %d calls open", call.node.open)
			}
			summary, _ := r.Summarize()
			return events.Outcomes{Nodes: summary.Nodes}
		}
		if diff := cmp.Diff(report(false), report(true)); diff != "" {
			t.Errorf("with the outcome %v (-call +stream):\n%s", outcome, diff)
		}
	}
}
