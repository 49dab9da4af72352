package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func TestAPlanChangesNothing(t *testing.T) {
	t.Parallel()
	serve := start(t, "serve")
	serve.holdToOpenAPI()
	first := api.Add("1", api.Service("web"), "127.0.0.1:1")
	steps := serve.Ends(first, lbr.Success).Timeline
	if len(steps) != 3 || steps[0].Phase != lbr.PhasePending || steps[2].Phase != lbr.PhaseCompleted || !steps[2].At.After(steps[0].At) {
		t.Errorf("the timeline is %+v", steps)
	}
	serve.Expect(http.StatusOK, "", post, "/aliases/everywhere", []byte(`{"groups": ["default"]}`))
	planOf := func(body []byte) plan.Plan { return api.Must[plan.Plan](serve.Client, post, "/plan", body) }

	route := events.Route{Group: "default", Path: "/web"}
	want := plan.Plan{
		Outcome:   plan.Refuse,
		Reason:    "Invalid request due to base path conflicts: [ web on group default (/web) ]",
		Conflicts: []plan.Conflict{{Route: route, Owner: "web"}},
		Changes: []plan.Change{{
			ServiceID: "rival", Kind: plan.Create, AddedRoutes: []events.Route{route},
			Definition: []plan.FieldChange{{Field: "loadBalancerGroups", To: []byte(`["default"]`)}, {Field: "serviceBasePath", To: []byte(`"/web"`)}},
		}},
	}
	got := planOf([]byte(`{"loadBalancerService": {"serviceId": "rival", "serviceBasePath": "/web", "loadBalancerGroups": ["everywhere"]}}`))
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}

	second := api.Add("2", api.Service("web"), "127.0.0.1:2")
	for _, test := range []struct {
		request lbr.Request
		outcome plan.Outcome
		reason  string
	}{
		{second, plan.Apply, ""},
		{first, plan.Repeat, "has been used"},
		{api.Add("1", api.Service("other"), "127.0.0.1:1"), plan.Refuse, "already enqueued with different parameters"},
		{api.Add("3", api.Service("web"), "no port:"), plan.Refuse, "addUpstreams[0]"},
	} {
		if got := planOf(api.JSON(test.request)); got.Outcome != test.outcome || !strings.Contains(got.Reason, test.reason) {
			t.Errorf("got %+v, want %s with %q", got, test.outcome, test.reason)
		}
	}
	serve.Expect(http.StatusBadRequest, "line 1", post, "/plan", []byte("{"))
	serve.Expect(http.StatusNotFound, "no request", get, "/request/2", nil)
	if upstreams := serve.State("web").Upstreams; len(upstreams) != 1 {
		t.Errorf("the service has %v", upstreams)
	}
}

func TestAPlanNeedsAWorker(t *testing.T) {
	t.Parallel()
	ingest := start(t, "nats").join("ingest")
	ingest.Expect(http.StatusGatewayTimeout, "no worker leads", post, "/plan", api.JSON(api.Add("1", api.Service("web"))))
}
