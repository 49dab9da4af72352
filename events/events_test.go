package events_test

import (
	"encoding/json"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// A token that can be turned back into its id cannot collide with another's.
func FuzzToken(f *testing.F) {
	for _, id := range []string{"orders-api_2", "a.b", "a=2Eb", "*", ">", "=", "é \n"} {
		f.Add(id)
	}
	plain := regexp.MustCompile(`^[\w-]+$`)
	f.Fuzz(func(t *testing.T, id string) {
		token := events.Token(id)
		back, err := url.PathUnescape(strings.ReplaceAll(token, "=", "%"))
		if id != "" && (err != nil || back != id) {
			t.Errorf("%q gave %q, which reads as %q", id, token, back)
		}
		if !plain.MatchString(strings.ReplaceAll(token, "=", "_")) || plain.MatchString(id) != (token == id) {
			t.Errorf("%q gave %q", id, token)
		}
	})
}

func TestDecodeNamesWhatIsWrong(t *testing.T) {
	rejection, _ := events.Encode("/test", events.Rejection{Reason: "why"})
	var decoded events.Rejection
	if err := events.Decode(rejection, &decoded); err != nil || decoded.Reason != "why" {
		t.Errorf("got %+v, %v", decoded, err)
	}
	for data, want := range map[string]string{
		"[]":              "not a CloudEvent",
		string(rejection): `the event's type is "ballast.request.rejected.v1"`,
		`{"specversion":"2.0","id":"1","source":"s","type":"ballast.request.status.v1"}`:                 `specversion is "2.0"`,
		`{"specversion":"1.0","id":"1","source":"s","type":"ballast.request.status.v1","data_base64":1}`: "data of ballast.request.status.v1",
		`{"specversion":"1.0","source":"s","type":"ballast.request.status.v1"}`:                          "not a valid CloudEvent",
		`{"specversion":"1.0","id":"1","source":"s","type":"ballast.request.status.v1","data":[]}`:       "data of ballast.request.status.v1",
	} {
		if err := events.Decode([]byte(data), &events.Status{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v", data, err)
		}
	}
}

func TestAnyJSONNumberComesBack(t *testing.T) {
	for _, number := range []json.Number{"0.5e40", "1e999", "-1E+400"} {
		request := lbr.Request{Service: lbr.Service{Options: lbr.Options{"n": number, "then": `a "quote"`}}}
		data, err := events.Encode("/test", events.Submit{Request: request})
		var decoded events.Submit
		if err == nil {
			err = events.Decode(data, &decoded)
		}
		if got := decoded.Service.Options["n"]; err != nil || got != number {
			t.Errorf("%s came back as %v (%v)", number, got, err)
		}
	}
}

func TestDecodeTakesWhatOtherSendersWrite(t *testing.T) {
	for _, rest := range []string{
		`"data":{"reason":"why"},"subject":null,"traceparent":"x"`,
		`"datacontenttype":"application/problem+json","data":{"reason":"why"}`,
		`"data_base64":"eyJyZWFzb24iOiJ3aHkifQ=="`,
	} {
		data := `{` + rest + `,"type":"ballast.request.rejected.v1","source":"s","id":"1","specversion":"1.0"}`
		var decoded events.Rejection
		if err := events.Decode([]byte(data), &decoded); err != nil || decoded.Reason != "why" {
			t.Errorf("%s gave %+v (%v)", data, decoded, err)
		}
	}
}

func TestEncodeRefusesASourceThatNoReaderWouldTake(t *testing.T) {
	for _, source := range []string{"", "10.0.0.1:8080"} {
		if data, err := events.Encode(source, events.Outcomes{}); err == nil || !strings.Contains(err.Error(), "source") {
			t.Errorf("%q gave %s (%v)", source, data, err)
		}
	}
}
