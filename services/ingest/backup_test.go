package ingest

import (
	"encoding/json"
	"net/http"
	"slices"
	"testing"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/backup"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

var webRoutes = []events.Route{{Group: "default", Path: "/web"}}

func (f fixture) restore(request lbr.Request, routes []events.Route) lbr.Response {
	f.T.Helper()
	body, _ := json.Marshal(backup.Restore{Request: request, Routes: routes})
	return api.Must[lbr.Response](f.Client, http.MethodPost, "/restore", body)
}

func TestABackupHasWhatRoutingNeedsAndNoKeys(t *testing.T) {
	f := newFixture(t, Config{MasterKey: "master"})
	f.Expect(http.StatusOK, `{"format":1,"services":[],"aliases":[],"targetCounts":[]}`, http.MethodGet, "/backup", nil)

	f.commit(record.Service{ID: "deleted"}, record.Service{
		ID: "web", State: &events.Desired{ServiceState: lbr.ServiceState{Service: web, Upstreams: api.Upstreams("a:1")}, Routes: webRoutes},
	})
	f.Expect(http.StatusOK, "", http.MethodPost, "/aliases/edge", []byte(`{"groups":["default"]}`))
	f.Expect(http.StatusOK, "", http.MethodPost, "/load-balancer/default/count?count=3", nil)
	f.Expect(http.StatusNoContent, "", http.MethodPost, "/auth/keys?authkey=master", []byte(`{"value":"a-long-enough-secret","owner":"ops"}`))

	definition, _ := json.Marshal(web)
	f.Expect(http.StatusOK, `{"format":1,"services":[{"service":`+string(definition)+
		`,"upstreams":[{"upstream":"a:1"}],"routes":[{"group":"default","path":"/web"}]}],`+
		`"aliases":[{"name":"edge","groups":["default"],"domains":[],"edgeCacheDomains":[]}],`+
		`"targetCounts":[{"group":"default","count":3}]}`, http.MethodGet, "/backup", nil)
}

func TestARestoreExpandsNoAliasAndResolvesNoName(t *testing.T) {
	f := newFixture(t, Config{})
	f.Expect(http.StatusOK, "", http.MethodPost, "/aliases/default", []byte(`{"groups":["other"]}`))
	request := lbr.Request{ID: "r", Service: web, ReplaceUpstreams: api.Upstreams("localhost:80")}
	request.Service.PreResolveUpstreamDNS = true
	if response := f.restore(request, webRoutes); response.State != lbr.Waiting || len(response.Warnings) > 0 {
		t.Fatalf("got %+v", response)
	}
	stored, err := f.store.Requests.Get(t.Context(), "r")
	if err != nil {
		t.Fatal(err)
	}
	if !slices.Equal(stored.Routes, webRoutes) || !slices.Equal(stored.Body.Service.Groups, web.Groups) || stored.Body.ReplaceUpstreams[0].ResolvedAddress != "" {
		t.Errorf("stored %+v with the routes %v", stored.Body, stored.Routes)
	}
}

func TestARestoresRoutesArePartOfItsContent(t *testing.T) {
	f := newFixture(t, Config{})
	request := api.Add("r", web, "a:1")
	request.Service.Domains = []string{"a.test"}
	api.Check(t, f.restore(request, webRoutes), lbr.Waiting)
	api.Check(t, f.restore(request, webRoutes), lbr.Waiting)
	api.Check(t, f.restore(request, []events.Route{{Group: "default", Domain: "a.test", Path: "/web"}}), lbr.Failed, alreadyThere)
	api.Check(t, f.Post(request), lbr.Failed, alreadyThere)
}

func TestABrokenRestoreIsRefusedByName(t *testing.T) {
	f := newFixture(t, Config{})
	api.Check(t, f.restore(api.Add("none", web, "a:1"), nil), lbr.Invalid, "its routes: there are none")
	api.Check(t, f.restore(api.Add("other", api.Service("other"), "a:1"), webRoutes), lbr.Invalid, `routes[0] has the path "/web"`)
	api.Check(t, f.restore(api.Add("address", web, "no address"), webRoutes), lbr.Invalid, "addUpstreams[0]")
	api.Check(t, f.restore(api.Delete("delete", web), webRoutes), lbr.Invalid, "a restore is an UPDATE")
	api.Check(t, f.Get("delete"), lbr.Invalid)

	const service = `"loadBalancerService":{"serviceId":"web","serviceBasePath":"/web","loadBalancerGroups":["default"]}`
	f.Expect(http.StatusOK, "they must be a list of objects", http.MethodPost, "/restore", []byte(`{"loadBalancerRequestId":"text",`+service+`,"routes":["/web"]}`))
	f.Expect(http.StatusBadRequest, "no loadBalancerRequestId", http.MethodPost, "/restore", []byte(`{`+service+`}`))
	f.Expect(http.StatusBadRequest, "cannot be a JSON array", http.MethodPost, "/restore", []byte(`[]`))
}
