package record

import (
	"encoding/json"
	"reflect"
	"testing"

	"github.com/ballast-lb/ballast/events"
)

func TestACompactStateIsEqualAndHasNoSpareRoom(t *testing.T) {
	for _, text := range []string{
		`{}`,
		`{"upstreams":[]}`,
		`{"upstreams":[{"upstream":"a","group":"x","requestId":"1"},{"upstream":"b","group":"x","weight":0},{"upstream":"c","requestId":"1"}]}`,
	} {
		var got, want events.Desired
		for _, state := range []*events.Desired{&got, &want} {
			if err := json.Unmarshal([]byte(text), state); err != nil {
				t.Fatal(err)
			}
		}
		Compact(&got)
		if !reflect.DeepEqual(got, want) || cap(got.Upstreams) != len(got.Upstreams) {
			t.Errorf("%s has become %+v, with room for %d upstreams", text, got, cap(got.Upstreams))
		}
	}
}
