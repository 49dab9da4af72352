package events_test

import (
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/events"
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
		`{"specversion":"1.0","source":"s","type":"ballast.request.status.v1"}`:                    "not a valid CloudEvent",
		`{"specversion":"1.0","id":"1","source":"s","type":"ballast.request.status.v1","data":[]}`: "data of ballast.request.status.v1",
	} {
		if err := events.Decode([]byte(data), &events.Status{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v", data, err)
		}
	}
}
