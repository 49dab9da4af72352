package events_test

import (
	"encoding/json"
	"reflect"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/cloudevents/sdk-go/v2/event"

	"github.com/ballast-lb/ballast/events"
)

func FuzzEncodeWritesWhatTheSDKWrites(f *testing.F) {
	for _, source := range []string{"/ballast/agent/a=2Eb", "orders", ".", "//host/path", "//=", "/a b/é", " ", "urn:x", "/%zz", "/a?b#c"} {
		f.Add(source)
	}
	payload := events.Rejection{Reason: "a <b> \u2028 \xff"}
	f.Fuzz(func(t *testing.T, source string) {
		want := event.New()
		want.SetID("any")
		want.SetSource(source)
		want.SetType(payload.EventType())
		data, err := events.Encode(source, payload)
		if invalid := want.Validate(); (err == nil) != (invalid == nil) {
			t.Fatalf("%q gave %v, and the SDK %v", source, err, invalid)
		} else if err != nil {
			return
		}

		var got, sdk map[string]json.RawMessage
		var id string
		var at time.Time
		for _, err := range []error{json.Unmarshal(data, &got), json.Unmarshal(got["id"], &id), json.Unmarshal(got["time"], &at)} {
			if err != nil {
				t.Fatalf("%s: %v", data, err)
			}
		}
		want.SetID(id)
		want.SetTime(at)
		if err := want.SetData(event.ApplicationJSON, payload); err != nil {
			t.Fatal(err)
		}
		written, err := want.MarshalJSON()
		if err != nil || json.Unmarshal(written, &sdk) != nil {
			t.Fatalf("the SDK wrote %s (%v)", written, err)
		}
		// The two escape other characters in a source.
		var spelled string
		if err := json.Unmarshal(got["source"], &spelled); err != nil || utf8.ValidString(source) && spelled != want.Source() {
			t.Errorf("the source is %q (%v), want %q", spelled, err, want.Source())
		}
		got["source"] = sdk["source"]
		if !reflect.DeepEqual(got, sdk) {
			t.Errorf("got  %s\nwant %s", data, written)
		}
	})
}

// Stored data was written for encoding/json, and other senders rely on what it lets pass.
func FuzzDecodeReadsWhatEncodingJSONReads(f *testing.F) {
	for _, data := range []string{
		`null`, `{}`, `[]`, `{"serviceId":1}`, `{"nodes":null,"state":null,"timeline":[],"cap":{}}`,
		`{"SERVICEID":"a","service_id":"b","attempt":1,"attempt":2,"unknown":[1e999,{"a":"\ud800"}]}`,
		"{\"serviceId\":\"\xff\",\"message\":\"\\u00e9\\n\"}",
		`{"revision":{"generation":18446744073709551615},"revision":{"term":2},"attempt":1.0}`,
		`{"state":{"service":{"serviceId":"a","options":{"n":1e999,"m":[0.10,null]}},"upstreams":[{"upstream":"a:1","weight":0},{"weight":null}]}}`,
		`{"loadBalancerService":{"options":null},"addUpstreams":[{"upstream":"a:1","weight":"x"}]}`,
		`{"timeline":[{"internalState":"PENDING","at":"2026-01-02T3:04:05,5+01:00"},{"at":null}],"agentResponses":{"APPLY":[{}]}}`,
		`{"nodes":[{"weight":1e-3,"successRate":0},{"weight":1e999}],"for":"1s","check":{"interval":null}}`,
		`{"nodes":[{"weight":1,"upstream":"a"}],"nodes":[{"weight":2}],"openCalls":{"a":1},"openCalls":{"b":2}}`,
	} {
		f.Add([]byte(data))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if !json.Valid(data) {
			if events.Decode(data, &events.Status{}) == nil {
				t.Errorf("%q was read", data)
			}
			return
		}
		decodesAlike[events.Command](t, data)
		decodesAlike[events.Report](t, data)
		decodesAlike[events.Submit](t, data)
		decodesAlike[events.Status](t, data)
		decodesAlike[events.Weights](t, data)
		decodesAlike[events.Probe](t, data)
		decodesAlike[events.Presence](t, data)
	})
}

func decodesAlike[T events.Payload, P interface {
	*T
	events.Payload
}](t *testing.T, data []byte) {
	t.Helper()
	var got, want T
	err := events.Decode([]byte(`{"specversion":"1.0","id":"1","source":"s","type":"`+got.EventType()+`","data":`+string(data)+`}`), P(&got))
	wantErr := json.Unmarshal(data, &want)
	if (err == nil) != (wantErr == nil) || err == nil && !reflect.DeepEqual(got, want) {
		t.Errorf("%s\n got %+v (%v)\nwant %+v (%v)", data, got, err, want, wantErr)
	}
}
