// Package events spells what Ballast's services say to each other and to their
// users over NATS: the subjects, the event types and their payloads.
//
// Every message is a CloudEvent 1.0 in structured JSON.
package events

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/cloudevents/sdk-go/v2/event"
	"github.com/nats-io/nuid"
)

// ContentType is the Content-Type header of an encoded event.
const ContentType = event.ApplicationCloudEventsJSON

// Payload is the data of one type of event.
type Payload interface {
	// EventType returns the CloudEvents type attribute.
	EventType() string
}

// Encode wraps the payload in a new event from the given source, a URI reference.
func Encode(source string, payload Payload) ([]byte, error) {
	e := event.New()
	e.SetID(nuid.Next())
	e.SetSource(source)
	e.SetType(payload.EventType())
	e.SetTime(time.Now().UTC())
	e.SetDataContentType(event.ApplicationJSON)
	var err error
	if e.DataEncoded, err = json.Marshal(payload); err != nil {
		return nil, fmt.Errorf("encode %s: %w", payload.EventType(), err)
	}
	return e.MarshalJSON()
}

// Decode reads an event into the payload, a pointer. An event of another type is an error.
func Decode(data []byte, payload Payload) error {
	var e event.Event
	if err := e.UnmarshalJSON(data); err != nil {
		return fmt.Errorf("not a CloudEvent: %w", err)
	}
	if err := e.Validate(); err != nil {
		return fmt.Errorf("not a valid CloudEvent: %w", err)
	}
	if e.Type() != payload.EventType() {
		return fmt.Errorf("the event's type is %q, not %q", e.Type(), payload.EventType())
	}
	if err := json.Unmarshal(e.Data(), payload); err != nil {
		return fmt.Errorf("data of %s: %w", e.Type(), err)
	}
	return nil
}
