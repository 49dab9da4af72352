package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const get, post, put, del = http.MethodGet, http.MethodPost, http.MethodPut, http.MethodDelete

// gives checks an answer's whole JSON. In want, "*" stands for any value that is not null.
func (p *process) gives(method, path, body, want string) {
	p.t.Helper()
	if diff := p.differs(method, path, body, want); diff != nil {
		p.t.Error(diff)
	}
}

func (p *process) differs(method, path, body, want string) error {
	got, err := api.Fetch[any](p.Client, method, "/baragon/v2"+path, []byte(body))
	var wanted any
	if err == nil {
		err = json.Unmarshal([]byte(want), &wanted)
	}
	wildcard := cmp.FilterValues(func(a, b any) bool { return a != nil && b != nil && (a == "*" || b == "*") }, cmp.Ignore())
	if diff := cmp.Diff(wanted, got, wildcard); err == nil && diff != "" {
		err = fmt.Errorf("%s %s (-want +got):\n%s", method, path, diff)
	}
	return err
}

func (p *process) status(status int, method, path string) {
	p.t.Helper()
	p.Expect(status, "", method, "/baragon/v2"+path, nil)
}

// shortcut calls a route that makes up a request, which must end SUCCESS.
func (p *process) shortcut(method, path, body string) lbr.Response {
	p.t.Helper()
	response := p.Await(api.Must[lbr.Response](p.Client, method, "/baragon/v2"+path, []byte(body)).RequestID)
	api.Check(p.t, response, lbr.Success)
	return response
}

func (p *process) addresses(serviceID string) string {
	p.t.Helper()
	var addresses []string
	for _, upstream := range p.State(serviceID).Upstreams {
		addresses = append(addresses, upstream.Address)
	}
	return strings.Join(addresses, " ")
}

const webDefinition = `{"serviceId":"web","owners":[],"serviceBasePath":"/web","additionalPaths":[],"loadBalancerGroups":["default"],
	"domains":[],"edgeCacheDomains":[],"preResolveUpstreamDNS":false}`

const webState = `{"service":` + webDefinition + `,"upstreams":[{"upstream":"a.example:1","requestId":"first","group":"default"}]}`

// Each case starts with one service, web, which has the upstream a.example:1.
var routeCases = map[string]func(p *process){
	"queue, history and status": func(p *process) {
		p.gives(get, "/request", "", `[]`)
		slow := p.join("agent")
		slow.signal(syscall.SIGSTOP)
		defer slow.signal(syscall.SIGCONT)
		p.Post(api.Add("broken", api.Service("web"), "no address"))
		p.Post(api.Add("second", api.Service("web"), "b.example:1"))
		p.Post(api.Add("other", api.Service("other"), "c.example:1"))
		p.gives(get, "/request", "", `[{"serviceId":"web","requestId":"second","index":"*"},{"serviceId":"other","requestId":"other","index":"*"}]`)
		testenv.Eventually(p.t, func() error {
			var got []string
			for _, response := range api.Must[[]lbr.Response](p.Client, get, "/request/history/web", nil) {
				got = append(got, fmt.Sprint(response.RequestID, " ", response.State, " ", response.Request != nil))
			}
			if want := "[second WAITING true broken INVALID_REQUEST_NOOP false first SUCCESS true]"; fmt.Sprint(got) != want {
				return fmt.Errorf("the history is %v", got)
			}
			return nil
		})
		p.gives(get, "/request/history/nobody", "", `[]`)
		for _, path := range []string{"/status", "/status/master"} {
			p.gives(get, path, "", `{"leader":true,"pendingRequestCount":2,"workerLagMs":"*","elbWorkerLagMs":0,"zookeeperState":"CONNECTED","oldestPendingRequest":"*"}`)
		}
	},
	"upstream shortcuts": func(p *process) {
		added := p.shortcut(put, "/request/upstreams/web?upstream="+url.QueryEscape("Yi5leGFtcGxlOjE|deploy-7|rack-1"), "")
		if want := (lbr.Upstream{Address: "b.example:1", RequestID: "deploy-7", RackID: "rack-1", Group: "default"}); p.State("web").Upstreams[1] != want || !added.Request.UpstreamUpdateOnly {
			p.t.Errorf("got %+v", p.State("web"))
		}
		p.shortcut(del, "/request/upstreams/web?upstream=a.example:1", "")
		if got := p.addresses("web"); got != "b.example:1" {
			p.t.Error(got)
		}
		p.shortcut(post, "/request/upstreams/web", `["c.example:1", {"upstream":"d.example:1"},]`)
		if got := p.addresses("web"); got != "c.example:1 d.example:1" {
			p.t.Error(got)
		}
		p.Expect(http.StatusOK, "INVALID_REQUEST_NOOP", put, "/request/upstreams/web?upstream=a:1%3Bb", nil)
		p.Expect(http.StatusBadRequest, "no service", put, "/request/upstreams/nobody?upstream=a:1", nil)
		p.Expect(http.StatusBadRequest, "needs ?upstream=", del, "/request/upstreams/web", nil)
		p.Expect(http.StatusBadRequest, "an empty list", post, "/request/upstreams/web", []byte("[]"))
	},
	"removing a host": func(p *process) {
		p.Succeeds(api.Add("2", api.Service("other"), "a.example:2", "a.example:3", "aa.example:1", "[::1]:1"))
		for host, want := range map[string]int{"a.example": 2, "::1": 1, "nowhere": 0} {
			responses := api.Must[[]lbr.Response](p.Client, del, "/request/upstream?host="+host, nil)
			if len(responses) != want {
				p.t.Errorf("%s gave %+v", host, responses)
			}
			for _, response := range responses {
				api.Check(p.t, p.Await(response.RequestID), lbr.Success)
			}
		}
		if got := p.addresses("web") + "|" + p.addresses("other"); got != "|aa.example:1" {
			p.t.Error(got)
		}
		p.status(http.StatusBadRequest, del, "/request/upstream")
	},
	"state and lookup": func(p *process) {
		p.gives(get, "/state", "", "["+webState+"]")
		p.gives(get, "/state/web", "", webState)
		p.gives(get, "/service-lookup?hostPort=a.example:1", "", "["+webState+"]")
		p.gives(get, "/service-lookup?hostPort=a.example", "", "[]")

		response, err := http.Get(p.URL + "/state")
		if err != nil {
			p.t.Fatal(err)
		}
		defer response.Body.Close()
		tag := response.Header.Get("ETag")
		if !response.Uncompressed || !regexp.MustCompile(`^\d+$`).MatchString(tag) {
			p.t.Errorf("the tag is %q, and gzip is %v", tag, response.Uncompressed)
		}
		p.Expect(http.StatusNotModified, "", get, "/state", nil, "If-None-Match", tag)
		p.Succeeds(api.Add("2", api.Service("web"), "b.example:1"))
		p.Expect(http.StatusOK, "b.example:1", get, "/state", nil, "If-None-Match", tag, "Accept-Encoding", "identity")
	},
	"reload and delete": func(p *process) {
		if id := p.shortcut(post, "/state/web/reload?noValidate=true", "").RequestID; !regexp.MustCompile(`^web-\d{13}-RELOAD$`).MatchString(id) {
			p.t.Error(id)
		}
		if deleted := p.shortcut(del, "/state/web", ""); !strings.HasSuffix(deleted.RequestID, "-DELETE") || len(deleted.Request.RemoveUpstreams) != 1 {
			p.t.Errorf("got %+v", deleted)
		}
		p.status(http.StatusNotFound, get, "/state/web")
		api.Check(p.t, api.Must[lbr.Response](p.Client, del, "/state/nobody", nil), lbr.Invalid, "Service nobody not found")
		api.Check(p.t, api.Must[lbr.Response](p.Client, post, "/state/web/reload", nil), lbr.Invalid, "Service web not found")
	},
	"groups, agents and workers": func(p *process) {
		edge := p.join("agent", "BALLAST_GROUP=edge", "BALLAST_AGENT_ID=lb-2", "BALLAST_DOMAINS=a.example", "BALLAST_DEFAULT_DOMAIN=www.example", "BALLAST_HEARTBEAT=1m")
		const group = `{"name":"edge","domain":"www.example","defaultDomain":"www.example","domains":["a.example"],"domainAliases":{},"trafficSources":[],"sources":[],"minHealthyAgents":1}`
		agent := `[{"baseAgentUri":"` + edge.URL + `","agentId":"lb-2","domain":"www.example","ec2":{},"gcloud":null,"extraAgentData":"*","batchEnabled":true,"behind":0,"lagMs":0,"features":"*"`
		p.gives(get, "/load-balancer", "", `["default","edge"]`)
		p.gives(get, "/load-balancer/all", "", `["*",`+group+`]`)
		p.gives(get, "/load-balancer/edge", "", group)
		p.status(http.StatusNotFound, get, "/load-balancer/nowhere")
		p.gives(get, "/load-balancer/edge/hosts", "", `["`+edge.URL+`"]`)
		p.gives(get, "/load-balancer/edge/agents", "", agent+`}]`)
		p.gives(get, "/load-balancer/nowhere/agents", "", `[]`)

		edge.stop()
		p.gives(get, "/load-balancer/edge/agents", "", `[]`)
		p.gives(get, "/load-balancer/edge/known-agents", "", agent+`,"lastSeenAt":"*"}]`)
		p.status(http.StatusNoContent, del, "/load-balancer/edge/known-agents/lb-2")
		p.gives(get, "/load-balancer/edge/known-agents", "", `[]`)
		p.gives(get, "/load-balancer/edge", "", group)

		p.join("ingest", "BALLAST_ADVERTISE_URL=https://second.example")
		testenv.Eventually(p.t, func() error {
			return p.differs(get, "/workers", "", `["`+p.URL+`/baragon/v2","https://second.example/baragon/v2"]`)
		})
	},
	"base paths": func(p *process) {
		shop := api.Service("shop")
		shop.Domains = []string{"a.example"}
		p.Succeeds(api.Add("2", shop, "b.example:1"))
		p.gives(get, "/load-balancer/default/base-path/all", "", `["/web","a.example/shop"]`)
		p.gives(get, "/load-balancer/default/base-path?basePath=/web", "", webDefinition)
		p.Expect(http.StatusConflict, "live for service shop", del, "/load-balancer/default/base-path?basePath=a.example/shop", nil)
		p.Succeeds(api.Remove("3", shop, "b.example:1"))
		p.status(http.StatusNoContent, del, "/load-balancer/default/base-path?basePath=a.example/shop")
		p.status(http.StatusNotFound, get, "/load-balancer/default/base-path?basePath=a.example/shop")
		p.gives(get, "/load-balancer/default/base-path/all", "", `["/web"]`)
	},
	"aliases": func(p *process) {
		const alias = `{"groups":["default"],"domains":["a.example"],"edgeCacheDomains":[]}`
		p.gives(post, "/aliases/public", `{"groups":["default"],"domains":["a.example"]}`, alias)
		p.gives(get, "/aliases/public", "", alias)
		p.gives(get, "/load-balancer", "", `["default","public"]`)
		request := api.Add("2", lbr.Service{ID: "shop", BasePath: "/shop", Groups: []string{"public"}}, "b.example:1")
		p.Succeeds(request)
		if service := p.State("shop").Service; fmt.Sprint(service.Groups, service.Domains) != "[default] [a.example]" {
			p.t.Errorf("got %+v", service)
		}
		p.status(http.StatusNoContent, del, "/aliases/public")
		p.status(http.StatusNotFound, get, "/aliases/public")
		// A repeat is compared with the request as it came.
		p.Succeeds(request)
		p.Expect(http.StatusBadRequest, "groups cannot be a JSON string", post, "/aliases/bad", []byte(`{"groups":"default"}`))
		p.Expect(http.StatusBadRequest, "not a host name", post, "/aliases/bad", []byte(`{"domains":["a;b"]}`))
	},
	"preResolveUpstreamDNS": func(p *process) {
		request := api.Add("2", api.Service("named"), "localhost:9")
		request.Service.PreResolveUpstreamDNS = true
		p.Succeeds(request, request)
		if got := p.State("named").Upstreams[0]; got.Address != "localhost:9" || got.ResolvedAddress != "127.0.0.1:9" {
			p.t.Errorf("got %+v", got)
		}
	},
	"cloud routes": func(p *process) {
		for _, call := range []string{
			"GET /elbs", "POST /elbs/a/update", "GET /albs/load-balancers", "POST /checkin/default/startup", "GET /checkin/default/can-shutdown",
			"POST /purgeCache/web", "POST /load-balancer/default/sources", "DELETE /load-balancer/default/traffic-source",
		} {
			method, path, _ := strings.Cut(call, " ")
			p.Expect(http.StatusNotImplemented, "no support", method, "/baragon/v2"+path, nil)
		}
	},
}

func TestBaragonsRoutes(t *testing.T) {
	t.Parallel()
	for name, run := range routeCases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			serve := start(t, "serve")
			serve.holdToOpenAPI()
			serve.Succeeds(api.Add("first", api.Service("web"), "a.example:1"))
			run(serve)
		})
	}
}

func TestATargetCountIsEnforcedOnlyIfAsked(t *testing.T) {
	t.Parallel()
	serve := start(t, "serve")
	serve.gives(get, "/load-balancer/default/count", "", `1`)
	serve.gives(post, "/load-balancer/default/count?count=2", "", `2`)
	serve.gives(get, "/load-balancer/default/count", "", `2`)
	serve.status(http.StatusBadRequest, post, "/load-balancer/default/count?count=-1")
	serve.Succeeds(api.Add("1", api.Service("web"), "127.0.0.1:1"))

	serve.stop()
	serve.set("BALLAST_ENFORCE_TARGET_COUNT=true")
	serve.start()
	bus := serve.bus()
	serve.Post(api.Add("2", api.Service("web"), "127.0.0.1:2"))
	bus.until("2", func(r lbr.Response) bool { return strings.Contains(r.Message, "Waiting for a live agent") })
	serve.join("agent")
	api.Check(t, serve.Await("2"), lbr.Success)
}

func TestRenderedConfigs(t *testing.T) {
	onEachDriver(t, func(t *testing.T, driver string, serve *process) {
		node := backend.Start(t, "node")
		serve.Succeeds(api.Add("1", api.Service("web"), node.Addr), api.Add("2", api.Service("other"), "127.0.0.1:9"))
		files := api.Must[[]struct{ FullPath, Content string }](serve.Client, get, "/renderedConfigs/web", nil)
		if text := fmt.Sprint(files); (driver == "builtin") != (len(files) == 0) ||
			(len(files) > 0 && (!strings.Contains(text, node.Addr) || strings.Contains(text, "127.0.0.1:9 ") || !strings.HasPrefix(files[0].FullPath, serve.dir))) {
			t.Errorf("got %s", text)
		}
		serve.status(http.StatusNotFound, get, "/renderedConfigs/nobody")
	})
}
