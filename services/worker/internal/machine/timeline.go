package machine

import (
	"slices"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Every status event carries the timeline, so it is kept small.
const (
	mostSteps = 32
	noteBytes = 200
)

// timeline is a request's way so far. It lives in memory until the result is
// stored, so after a restart it has only the acceptance and what follows.
type timeline []lbr.Step

// add never changes a step in place, since responses share them.
func (t *timeline) add(at time.Time, phase lbr.Phase, note string) {
	// The first step is on the store's clock, which may be ahead.
	if n := len(*t); n > 0 && at.Before((*t)[n-1].At) {
		at = (*t)[n-1].At
	}
	if len(*t) == mostSteps {
		*t = slices.Clip((*t)[:mostSteps-1])
	}
	*t = append(*t, lbr.Step{Phase: phase, At: at.UTC(), Note: shorten(note, noteBytes)})
}

// announce reports a state change that is not final.
func (m *Machine) announce(r *request, phase lbr.Phase, message string) {
	if r.phase == phase && r.message == message {
		return
	}
	switch {
	case phase == lbr.PhasePending && message == r.Queued():
	case message == r.message && isCheck(phase): // It comes in the same instant as its send.
	case message == r.message && isCheck(r.phase):
		r.timeline.add(m.now, phase, "Sent again")
	case message == r.Queued(), message == canceling:
		r.timeline.add(m.now, phase, "")
	default:
		r.timeline.add(m.now, phase, message)
	}
	r.phase, r.message = phase, message
	m.effects.Statuses = append(m.effects.Statuses, Notice{r.ServiceID, respond(r, phase, message, nil)})
}

func isCheck(phase lbr.Phase) bool {
	return phase == lbr.PhaseCheckApply || phase == lbr.PhaseCheckRevert || phase == lbr.PhaseCheckCancel
}
