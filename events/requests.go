package events

import "github.com/ballast-lb/ballast/pkg/lbr"

// Submit hands a request to Ballast.
type Submit struct {
	lbr.Request
}

// EventType implements [Payload].
func (Submit) EventType() string { return "ballast.request.submit.v1" }

// Status says that a request has changed state.
type Status struct {
	lbr.Response
}

// EventType implements [Payload].
func (Status) EventType() string { return "ballast.request.status.v1" }

// StatusesQuery asks the leading worker to publish the [Status] of each unfinished request again.
type StatusesQuery struct{}

// EventType implements [Payload].
func (StatusesQuery) EventType() string { return "ballast.request.statuses.query.v1" }

// Rejection says that a message on [SubmitSubject] did not become a request.
type Rejection struct {
	// Sequence is the message's place in its stream, as its publisher was told.
	Sequence uint64 `json:"sequence"`
	// RequestID is set when the message reuses the id of a different request.
	RequestID string `json:"loadBalancerRequestId,omitempty"`
	Reason    string `json:"reason"`
	// Excerpt is the start of the message.
	Excerpt string `json:"excerpt"`
}

// EventType implements [Payload].
func (Rejection) EventType() string { return "ballast.request.rejected.v1" }
