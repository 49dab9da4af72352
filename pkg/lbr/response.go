package lbr

import "time"

// State is where a request stands, as a scheduler sees it.
type State string

// The states of a request.
const (
	Waiting   State = "WAITING"
	Canceling State = "CANCELING"
	// Success means that the change is live and that removed upstreams have drained.
	Success State = "SUCCESS"
	// Failed means that the change was tried and undone.
	Failed State = "FAILED"
	// Canceled means that the change was withdrawn and undone.
	Canceled State = "CANCELED"
	// Invalid means that the request was refused and changed nothing.
	Invalid State = "INVALID_REQUEST_NOOP"
)

// Final reports whether the state can no longer change.
func (s State) Final() bool {
	return s == Success || s == Failed || s == Canceled || s == Invalid
}

// Phase is a request's internal state: a finer view of its [State].
type Phase string

// The phases of a request, under Baragon's names.
const (
	PhasePending    Phase = "PENDING"
	PhaseSendApply  Phase = "SEND_APPLY_REQUESTS"
	PhaseCheckApply Phase = "CHECK_APPLY_RESPONSES"
	PhaseCompleted  Phase = "COMPLETED"
	PhaseInvalid    Phase = "INVALID_REQUEST_NOOP"

	PhaseSendRevert   Phase = "FAILED_SEND_REVERT_REQUESTS"
	PhaseCheckRevert  Phase = "FAILED_CHECK_REVERT_RESPONSES"
	PhaseReverted     Phase = "FAILED_REVERTED"
	PhaseRevertFailed Phase = "FAILED_REVERT_FAILED"

	PhaseSendCancel   Phase = "CANCELLED_SEND_REVERT_REQUESTS"
	PhaseCheckCancel  Phase = "CANCELLED_CHECK_REVERT_RESPONSES"
	PhaseCanceled     Phase = "CANCELLED"
	PhaseCancelFailed Phase = "FAILED_CANCEL_FAILED"
)

// State returns what a scheduler sees of the phase.
func (p Phase) State() State {
	switch p {
	case PhaseCompleted:
		return Success
	case PhaseInvalid:
		return Invalid
	case PhaseReverted, PhaseRevertFailed, PhaseCancelFailed:
		return Failed
	case PhaseSendCancel, PhaseCheckCancel:
		return Canceling
	case PhaseCanceled:
		return Canceled
	default:
		return Waiting
	}
}

// Response is the answer to posting, reading or canceling a request.
type Response struct {
	RequestID string `json:"loadBalancerRequestId"`
	State     State  `json:"loadBalancerState"`
	Phase     Phase  `json:"internalState,omitempty"`
	Message   string `json:"message"`
	// Warnings lists what was ignored, and what a final state could not confirm.
	// Message repeats them, since schedulers show nothing else.
	Warnings       []string       `json:"warnings,omitempty"`
	AgentResponses AgentResponses `json:"agentResponses"`
	// Timeline starts when the request was stored and ends with its latest state.
	// The first answer to a request may have none.
	Timeline []Step `json:"timeline,omitempty"`
	// Sender is who first sent the request. It is zero if the release that stored the request did not record that.
	Sender Sender `json:"sender,omitzero"`
	// Waiting says why a request that is not final cannot go on. Message says the same in words.
	Waiting *Wait `json:"waiting,omitempty"`
	// Rollout lists the steps of a request that is, or was, rolled out.
	Rollout []RolloutStep `json:"rollout,omitempty"`
	// Request is the request as it was read. Events leave it out.
	Request *Request `json:"request,omitempty"`
}

// Wait is what a request waits for. Its lists have at most 20 items.
type Wait struct {
	// Agents have yet to answer, or to finish their calls. Each is group/name.
	Agents []string `json:"agents,omitempty"`
	// Upstreams have yet to pass their health check.
	Upstreams []string `json:"upstreams,omitempty"`
	// Calls are those to removed upstreams.
	Calls []OpenCalls `json:"calls,omitempty"`
	// Group has too few live agents.
	Group string `json:"group,omitempty"`
	// Request is the id of another request, which must end first.
	Request string `json:"request,omitempty"`
	// Deadline is when the wait ends at the latest, on the worker's clock. A wait for another request has none.
	Deadline time.Time `json:"deadline,omitzero"`
	// Decided is set once the request's outcome is stored, so that a cancel has no effect.
	Decided bool `json:"decided,omitempty"`
	// Advice is what an operator can do.
	Advice string `json:"advice"`
}

// OpenCalls is the calls through one agent to one removed upstream.
type OpenCalls struct {
	Agent    string `json:"agent"`
	Upstream string `json:"upstream"`
	// Count is 0 if the agent gives none, or has a client whose call could still go there.
	Count int `json:"count,omitempty"`
}

// Step is a moment on a request's way.
type Step struct {
	Phase Phase     `json:"internalState"`
	At    time.Time `json:"at"`
	// Note says what the request waits for, or why it is being undone.
	Note string `json:"note,omitempty"`
}

// AgentResponses holds each agent's latest answer, by what it was asked to do.
type AgentResponses struct {
	Apply  []AgentResponse `json:"APPLY,omitempty"`
	Revert []AgentResponse `json:"REVERT,omitempty"`
	Cancel []AgentResponse `json:"CANCEL,omitempty"`
}

// AgentResponse is one agent's answer.
type AgentResponse struct {
	// Agent is group/name.
	Agent string `json:"url"`
	// Attempt counts from 0.
	Attempt int `json:"attempt"`
	// StatusCode is 200 for success, 500 for a refusal and 0 for no answer.
	StatusCode int `json:"statusCode,omitempty"`
	// Content is the reason for a refusal.
	Content string `json:"content,omitempty"`
	// Exception says why there is no answer.
	Exception string `json:"exception,omitempty"`
}
