package worker

import (
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func TestFailedRevertsCountsOnlyFailedRevertsAndCancels(t *testing.T) {
	m := newMetrics()
	for _, phase := range []lbr.Phase{lbr.PhaseReverted, lbr.PhaseRevertFailed, lbr.PhaseCanceled, lbr.PhaseCancelFailed} {
		m.countResult(lbr.Response{State: phase.State(), Phase: phase}, time.Now())
	}
	if reverts, failed := testutil.ToFloat64(m.failedReverts), testutil.ToFloat64(m.finished[lbr.Failed]); reverts != 2 || failed != 3 {
		t.Errorf("counted %v failed reverts among %v FAILED requests, want 2 among 3", reverts, failed)
	}
}

func TestARolloutIsCountedByItsResultAndItsLastStep(t *testing.T) {
	for _, c := range []struct {
		state       lbr.State
		first, last lbr.StepState
		want        rolloutOutcome
	}{
		{lbr.Success, lbr.StepUnjudged, lbr.StepPassed, rolloutPassed},
		{lbr.Success, lbr.StepPassed, lbr.StepUnjudged, rolloutUnjudged},
		{lbr.Success, lbr.StepPassed, lbr.StepSkipped, rolloutSkipped},
		{lbr.Failed, lbr.StepFailed, lbr.StepSkipped, rolloutFailed},
		{lbr.Failed, lbr.StepPassed, lbr.StepPassed, rolloutFailed},
		{lbr.Canceled, lbr.StepPassed, lbr.StepSkipped, rolloutCanceled},
	} {
		m := newMetrics()
		m.countResult(lbr.Response{State: c.state}, time.Now())
		m.countResult(lbr.Response{State: c.state, Rollout: []lbr.RolloutStep{{State: c.first}, {State: c.last}}}, time.Now())
		if got := testutil.ToFloat64(m.rollouts[c.want]); got != 1 {
			t.Errorf("%+v was counted %v times", c, got)
		}
	}
}

func TestAGroupWhoseAgentsAreUnlistedIsNotUnserved(t *testing.T) {
	m, fleet := newMetrics(), newWatchdog(time.Second, time.Second)
	for _, agent := range []events.Presence{
		{Agent: events.AgentKey{Group: "well", Instance: "1"}, Liveness: events.Live, Unlisted: true},
		{Agent: events.AgentKey{Group: "well", Instance: "2"}, Liveness: events.Lost},
		{Agent: events.AgentKey{Group: "down"}, Liveness: events.Gone},
		{Agent: events.AgentKey{Group: "retired"}, Liveness: events.Gone, Unlisted: true},
	} {
		agent.Sequence = 1
		fleet.observe(time.Now(), agent)
	}
	m.setGauges(progress{}, fleet)
	if unserved, gone := testutil.ToFloat64(m.unserved), testutil.ToFloat64(m.agents[events.Gone]); unserved != 1 || gone != 1 {
		t.Errorf("%v groups are unserved and %v agents gone, want one of each", unserved, gone)
	}
}
