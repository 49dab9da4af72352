package cli

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// none fills a cell that has nothing to show, so that a row always has as many fields.
const none = "-"

func stateSpan(state lbr.State) span {
	switch state {
	case lbr.Success:
		return green.of(string(state))
	case lbr.Failed, lbr.Invalid:
		return red.of(string(state))
	default:
		return yellow.of(string(state))
	}
}

var phaseLabels = map[lbr.Phase]string{
	lbr.PhasePending:      "Accepted",
	lbr.PhaseSendApply:    "Sent to the agents",
	lbr.PhaseCompleted:    "Live",
	lbr.PhaseInvalid:      "Refused",
	lbr.PhaseSendRevert:   "Being undone",
	lbr.PhaseReverted:     "Failed, and undone",
	lbr.PhaseRevertFailed: "Failed, and not undone everywhere",
	lbr.PhaseSendCancel:   "Being canceled",
	lbr.PhaseCanceled:     "Canceled",
	lbr.PhaseCancelFailed: "Canceled, and not undone everywhere",
}

func (s *screen) step(start time.Time, step lbr.Step) {
	words := cmp.Or(phaseLabels[step.Phase], string(step.Phase))
	// The cause of a revert is printed in full in the message.
	if step.Phase != lbr.PhaseSendRevert {
		words = cmp.Or(step.Note, words)
	}
	s.line(faint.of(fmt.Sprintf("%8s  ", shortDuration(step.At.Sub(start)))), plain.of(words))
}

// shortDuration keeps two or three digits of a duration.
func shortDuration(d time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case d < time.Second:
		return fmt.Sprintf("%dms", max(d, 0).Milliseconds())
	case d < 10*time.Second:
		return fmt.Sprintf("%.1fs", d.Seconds())
	case d < 2*time.Minute:
		return fmt.Sprintf("%ds", d/time.Second)
	case d < 2*time.Hour:
		return fmt.Sprintf("%dm", d/time.Minute)
	case d < 2*day:
		return fmt.Sprintf("%dh", d/time.Hour)
	default:
		return fmt.Sprintf("%dd", d/day)
	}
}

// age is how long ago a request was accepted.
func age(response lbr.Response) string {
	if len(response.Timeline) == 0 {
		return none
	}
	return shortDuration(time.Since(response.Timeline[0].At))
}

// took is how long a finished request was under way.
func took(response lbr.Response) string {
	steps := response.Timeline
	if len(steps) == 0 || !response.State.Final() {
		return none
	}
	return shortDuration(steps[len(steps)-1].At.Sub(steps[0].At))
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.Itoa(n) + " " + noun
}

// joinFirst joins the first few items.
func joinFirst(items []string, most int) string {
	if len(items) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:most], ", "), len(items)-most)
	}
	return strings.Join(items, ", ")
}

// summarize says in a few words what a request asks for. Changed names the fields of the definition that it changes, if known.
func summarize(request *lbr.Request, changed []string) string {
	switch {
	case request == nil:
		return none
	case request.Action == lbr.Delete || request.Action == lbr.Reload:
		return strings.ToLower(string(request.Action))
	case request.DrainHost != "":
		return "drain " + request.DrainHost
	case request.UndrainHost != "":
		return "undrain " + request.UndrainHost
	}
	var parts []string
	note := func(action string, items []string) {
		if len(items) > 0 {
			parts = append(parts, action+" "+joinFirst(items, 3))
		}
	}
	if request.ReplaceServiceID != "" {
		note("take over from", []string{request.ReplaceServiceID})
	}
	note("set", changed)
	note("serve only", plan.Addresses(request.ReplaceUpstreams))
	note("add", plan.Addresses(request.AddUpstreams))
	note("remove", plan.Addresses(request.RemoveUpstreams))
	return cmp.Or(strings.Join(parts, "; "), "set the definition")
}

// messageWithoutWarnings returns a response's message without the warnings that it repeats.
func messageWithoutWarnings(response lbr.Response) string {
	message := response.Message
	for _, warning := range slices.Backward(response.Warnings) {
		message = strings.TrimSuffix(message, " Warning: "+warning+".")
	}
	return message
}
