package lbr

// Sender says who sent a request, as far as Ballast can tell.
type Sender struct {
	Via Via `json:"via"`
	// Key is empty if the request needed none.
	Key KeyKind `json:"key,omitempty"`
	// Owner is that of a stored key.
	Owner string `json:"owner,omitempty"`
}

// Via is the way by which a request came in.
type Via string

// The ways in.
const (
	ViaHTTP Via = "http"
	// ViaNATSCall is a call by request and reply.
	ViaNATSCall Via = "nats-call"
	// ViaNATSSubmit is a message on the submit subject.
	ViaNATSSubmit Via = "nats-submit"
)

// KeyKind says which kind of API key a request carried.
type KeyKind string

// The kinds of key.
const (
	// SharedKey is the one in BALLAST_AUTH_KEY.
	SharedKey KeyKind = "shared"
	StoredKey KeyKind = "stored"
)

// String names the sender for a person: by the key's owner, or else by the way in.
func (s Sender) String() string {
	switch {
	case s.Owner != "":
		return s.Owner + " (key)"
	case s.Key != "":
		return string(s.Key) + " key"
	default:
		return string(s.Via)
	}
}
