package events_test

import (
	"encoding/json"
	"reflect"
	"testing"

	"github.com/ballast-lb/ballast/events"
)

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
