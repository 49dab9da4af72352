package events

import "github.com/ballast-lb/ballast/pkg/lbr"

const callsPrefix = "ballast.calls."

// The subjects that answer by request and reply. An id is sent as plain text. An error
// comes in the headers of NATS's service protocol, under an HTTP status code.
const (
	// SubmitCall takes a request, as a [Submit] event or as bare JSON, and answers with a [Status].
	SubmitCall = callsPrefix + "submit"
	// StatusCall takes a request's id, and answers with a [Status].
	StatusCall = callsPrefix + "status"
	// CancelCall takes a request's id, and answers with a [Status].
	CancelCall = callsPrefix + "cancel"
	// PromoteCall takes a request's id, and answers with a [Status].
	PromoteCall = callsPrefix + "promote"
	// StateCall takes a service's id, and answers with a [State].
	StateCall = callsPrefix + "state"
)

// StatusSubjectHeader comes with a call's answer that is not final. It holds the
// [StatusSubject] on which the request's later states will come.
const StatusSubjectHeader = "Ballast-Status-Subject"

// State is a service's committed state.
type State struct {
	lbr.ServiceState
}

// EventType implements [Payload].
func (State) EventType() string { return "ballast.service.state.v1" }
