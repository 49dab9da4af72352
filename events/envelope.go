// Package events spells what Ballast's services say to each other and to their
// users over NATS: the subjects, the event types and their payloads.
//
// Every message is a CloudEvent 1.0 in structured JSON. A scheduler sends [Submit]
// and hears [Status] and [Rejection]. A client that balances its own calls sends
// [Outcomes] and hears [Weights]. [Command], [Report], [Presence] and [Files] pass
// between the services, and are here for programs that watch them.
//
// Later releases may add fields to any payload, so name the fields in a literal.
package events

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/cloudevents/sdk-go/v2/event"
	jsonv2 "github.com/go-json-experiment/json"
	jsonv1 "github.com/go-json-experiment/json/v1"
	"github.com/nats-io/nuid"
)

// ContentType is the Content-Type header of an encoded event.
const ContentType = event.ApplicationCloudEventsJSON

// Payload is the data of one type of event.
type Payload interface {
	// EventType returns the CloudEvents type attribute.
	EventType() string
}

// Encode wraps the payload in a new event. The source names its sender, and must
// be a URI reference such as "/orders/10.0.0.1:8080".
func Encode(source string, payload Payload) ([]byte, error) {
	e, err := newEvent(nuid.Next(), source, payload.EventType())
	if err == nil {
		e.DataEncoded, err = json.Marshal(payload)
	}
	if err != nil {
		return nil, fmt.Errorf("encode %s: %w", payload.EventType(), err)
	}
	e.SetTime(time.Now().UTC())
	e.SetDataContentType(event.ApplicationJSON)
	return e.MarshalJSON()
}

// Decode reads an event into the payload, a pointer. An event of another type is
// an error, and after any error the payload may be partly filled.
func Decode(data []byte, payload Payload) error {
	// The SDK's own reader can lose its place after a number such as 1e999, and panics on a data_base64 of 1.
	e := struct {
		SpecVersion string  `json:"specversion"`
		ID          string  `json:"id"`
		Source      string  `json:"source"`
		Type        string  `json:"type"`
		Data        Payload `json:"data"`
		DataBase64  []byte  `json:"data_base64"`
	}{Data: payload}
	err := jsonv2.Unmarshal(data, &e, onePass)
	if err != nil {
		// This reader goes on after a bad value, so it finds the attributes that explain the error.
		e.SpecVersion, e.ID, e.Source, e.Type, e.Data, e.DataBase64 = "", "", "", "", payload, nil
		err = json.Unmarshal(data, &e)
	}
	if err == nil && e.DataBase64 != nil {
		err = json.Unmarshal(e.DataBase64, payload)
	}
	switch _, invalid := newEvent(e.ID, e.Source, e.Type); {
	case invalid != nil && err != nil:
		return fmt.Errorf("not a CloudEvent: %w", err)
	case invalid != nil:
		return fmt.Errorf("not a valid CloudEvent: %w", invalid)
	case e.SpecVersion != event.CloudEventsVersionV1:
		return fmt.Errorf("the event's specversion is %q, not %q", e.SpecVersion, event.CloudEventsVersionV1)
	case e.Type != payload.EventType():
		return fmt.Errorf("the event's type is %q, not %q", e.Type, payload.EventType())
	case err != nil:
		return fmt.Errorf("data of %s: %w", e.Type, err)
	default:
		return nil
	}
}

// onePass reads valid input as encoding/json does, but does not scan all of it for errors first.
var onePass = jsonv2.JoinOptions(jsonv1.DefaultOptionsV1(), jsonv1.ReportErrorsWithLegacySemantics(false))

// newEvent returns an event that has only the required attributes, or what is wrong with them.
func newEvent(id, source, eventType string) (event.Event, error) {
	e := event.New()
	e.SetID(id)
	e.SetSource(source)
	e.SetType(eventType)
	return e, e.Validate()
}
