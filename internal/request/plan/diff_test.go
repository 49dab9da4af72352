package plan

import (
	"encoding/json"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func stateOf(t *testing.T, text string) (state *events.Desired) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &state); err != nil {
		t.Fatal(err)
	}
	return state
}

func TestDiff(t *testing.T) {
	before := stateOf(t, `{"service": {"serviceId": "web", "serviceBasePath": "/a", "owners": [], "options": {"n": 1.10, "off": false, "same": {"x": 1}}},
		"routes": [{"group": "g", "path": "/a"}],
		"upstreams": [{"upstream": "a:1"}, {"upstream": "b:1", "requestId": "r1"}, {"upstream": "c:1", "rackId": "east"}]}`)
	after := stateOf(t, `{"service": {"serviceId": "web", "serviceBasePath": "/b", "domains": ["x.test"], "options": {"n": "<1>", "same": {"x": 1}}},
		"routes": [{"group": "g", "path": "/b"}],
		"upstreams": [{"upstream": "a:1", "group": "blue"}, {"upstream": "b:1", "requestId": "r2"}, {"upstream": "c:1", "rackId": "west"}]}`)
	want := Change{
		ServiceID: "web", Kind: Update,
		Definition: []FieldChange{
			{"domains", nil, []byte(`["x.test"]`)},
			{"options.n", []byte(`1.10`), []byte(`"<1>"`)},
			{"options.off", []byte(`false`), nil},
			{"serviceBasePath", []byte(`"/a"`), []byte(`"/b"`)},
		},
		AddedUpstreams:   []lbr.Upstream{{Address: "a:1", Group: "blue"}},
		RemovedUpstreams: []lbr.Upstream{{Address: "a:1"}},
		ChangedUpstreams: []lbr.Upstream{{Address: "c:1", RackID: "west"}},
		AddedRoutes:      []events.Route{{Group: "g", Path: "/b"}},
		RemovedRoutes:    []events.Route{{Group: "g", Path: "/a"}},
	}
	got, differs := Diff("web", before, after)
	if diff := cmp.Diff(want, got); diff != "" || !differs {
		t.Error(differs, diff)
	}
	for _, state := range []*events.Desired{nil, before} {
		if change, differs := Diff("web", state, state); differs {
			t.Errorf("a state differs from itself: %+v", change)
		}
	}
	if change, _ := Diff("web", before, nil); change.Kind != Delete || len(change.RemovedUpstreams) != 3 {
		t.Errorf("a deletion gave %+v", change)
	}
}
