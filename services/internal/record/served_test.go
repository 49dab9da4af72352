package record_test

import (
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

func TestAnAgentReadsItsTargetFromAWholeRecord(t *testing.T) {
	state := func(upstreams ...lbr.Upstream) *events.Desired {
		return &events.Desired{
			ServiceState: lbr.ServiceState{Service: lbr.Service{ID: "web"}, Upstreams: upstreams},
			Routes:       []events.Route{{Group: "default", Path: "/web"}},
		}
	}
	old, next := lbr.Upstream{Address: "old:80"}, lbr.Upstream{Address: "next:80"}
	data, err := events.Encode("/test", record.Service{
		ID: "web", Generation: 7, State: state(old),
		Rollout:  &record.Rollout{Upstreams: []lbr.Upstream{old, next}},
		Verdicts: []record.Verdict{{Answers: []lbr.AgentResponse{{Agent: "default/lb"}}}},
	})
	var served record.Served
	if err == nil {
		err = events.Decode(data, &served)
	}
	if err != nil {
		t.Fatal(err)
	}
	want := events.Target{ServiceID: "web", Revision: events.Revision{Generation: 7}, State: state(old, next)}
	if diff := cmp.Diff(want, served.Target(), cmp.AllowUnexported(lbr.Weight{})); diff != "" {
		t.Error(diff)
	}
}
