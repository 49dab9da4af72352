package machine

import (
	"slices"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Every status event carries the timeline, so it is kept small.
const maxSteps, noteBytes = 32, 200

// timeline lists a request's phases so far. It is only in memory until the result
// is stored, so a restart loses the steps between the acceptance and the restart.
type timeline []lbr.Step

// add never changes a step in place, since responses share them.
func (t *timeline) add(at time.Time, phase lbr.Phase, note string) {
	// The first step is on the store's clock, which may be ahead.
	if n := len(*t); n > 0 && at.Before((*t)[n-1].At) {
		at = (*t)[n-1].At
	}
	if len(*t) == maxSteps {
		*t = slices.Clip((*t)[:maxSteps-1])
	}
	*t = append(*t, lbr.Step{Phase: phase, At: at.UTC(), Note: shorten(note, noteBytes)})
}

// setPhase publishes a phase that is not final. The note says why the request is in that phase, and
// becomes its message. Without a note, the message says that the request is queued or canceling.
func (m *Machine) setPhase(r *request, phase lbr.Phase, note string) {
	message := note
	if note == "" && r.canceled {
		message = "Canceling"
	} else if note == "" {
		message = r.Queued()
	}
	switch repeated := message == r.message; {
	case repeated && phase == r.phase:
		return
	case phase == lbr.PhasePending && note == "":
	case repeated && isCheck(phase): // A check phase starts at the same instant as its send phase.
	case repeated && isCheck(r.phase):
		r.timeline.add(m.now, phase, "Sent again")
	default:
		r.timeline.add(m.now, phase, note)
	}
	r.phase, r.message, r.wait = phase, message, wait{}
	m.effects.Statuses = append(m.effects.Statuses, ServiceResponse{r.ServiceID, respond(r, phase, message, nil)})
}

func isCheck(phase lbr.Phase) bool {
	return phase == lbr.PhaseCheckApply || phase == lbr.PhaseCheckRevert || phase == lbr.PhaseCheckCancel
}
