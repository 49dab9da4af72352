package e2e

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// oddTexts mean something to a proxy's configuration, a file system, NATS or a web page.
var oddTexts = []string{
	`a"b`, `a'b`, `a\`, "a\nreturn 418;", "a;b", "a{b", "a}b", "{{a}}", "a#b", "a b", "$host", "${HOME}", "%[src]", "..", "../../x", "a.*.>", "é世界", "<b>x",
}

// A field takes a text, and can say whether the state holds it.
type textField struct {
	name string
	set  func(*lbr.Request, string)
	get  func(lbr.ServiceState) string
}

var textFields = []textField{
	{"loadBalancerRequestId", func(r *lbr.Request, text string) { r.ID = text }, func(s lbr.ServiceState) string { return s.Upstreams[0].RequestID }},
	{"serviceId", func(r *lbr.Request, text string) { r.Service.ID = text }, func(s lbr.ServiceState) string { return s.Service.ID }},
	{"serviceBasePath", func(r *lbr.Request, text string) { r.Service.BasePath += text + "-" }, func(s lbr.ServiceState) string { return s.Service.BasePath }},
	{"domains", func(r *lbr.Request, text string) { r.Service.Domains = []string{text} }, func(s lbr.ServiceState) string { return s.Service.Domains[0] }},
	{"owners", func(r *lbr.Request, text string) { r.Service.Owners = []string{text} }, func(s lbr.ServiceState) string { return s.Service.Owners[0] }},
	{"rackId", func(r *lbr.Request, text string) { r.AddUpstreams[0].RackID = text }, func(s lbr.ServiceState) string { return s.Upstreams[0].RackID }},
	{"group", func(r *lbr.Request, text string) { r.AddUpstreams[0].Group = text }, func(s lbr.ServiceState) string { return s.Upstreams[0].Group }},
	{"upstream", func(r *lbr.Request, text string) { r.AddUpstreams[0].Address = text + ":1" }, func(s lbr.ServiceState) string { return s.Upstreams[0].Address }},
}

func TestOddTextIsRefusedByNameOrStaysText(t *testing.T) {
	onEachDriver(t, func(t *testing.T, _ string, serve *process) {
		node := backend.Start(t, "node")
		var checks []func()
		for i, field := range textFields {
			for j, text := range oddTexts {
				name := fmt.Sprintf("f%dt%02d-", i, j)
				request := api.Add(name, api.Service(name), node.Addr)
				field.set(&request, text)
				status, answer, err := serve.Retry(post, "/request", api.JSON(request))
				refused := status == http.StatusBadRequest || strings.Contains(string(answer), string(lbr.Invalid))
				if err != nil || (refused && !strings.Contains(string(answer), field.name)) {
					t.Errorf("%s %q gave %d %s, %v", field.name, text, status, answer, err)
				}
				if !refused {
					checks = append(checks, func() { expectServedAsText(serve, request, field, text) })
				}
			}
		}
		if len(checks) < 60 {
			t.Errorf("only %d texts were taken", len(checks))
		}
		for _, check := range checks {
			check()
		}
		serve.expect("/elsewhere", "404")
	})
}

func TestTheLongestPathMatchesNoOtherPath(t *testing.T) {
	onEachDriver(t, func(t *testing.T, _ string, serve *process) {
		long := api.Service("long")
		long.BasePath = "/" + strings.Repeat("m", limit.PathBytes-1)
		serve.Succeeds(api.Add("1", api.Service("zeta"), backend.Start(t, "short").Addr), api.Add("2", long, backend.Start(t, "long").Addr))
		serve.expect(long.BasePath, "long")
		serve.expect("/zeta", "short")
		serve.expect("/unknown", "404")
	})
}

func expectServedAsText(serve *process, request lbr.Request, field textField, text string) {
	if response := serve.Await(request.ID); response.State != lbr.Success {
		serve.t.Errorf("%s %q ended %s: %s", field.name, text, response.State, response.Message)
		return
	}
	answer, err := backend.Call(serve.url((&url.URL{Path: request.Service.BasePath}).EscapedPath()))
	if stored := field.get(serve.State(request.Service.ID)); err != nil || answer.From() != "node" || !strings.Contains(stored, text) {
		serve.t.Errorf("%s %q is stored as %q, and answered by %s (%v)", field.name, text, stored, answer.From(), err)
	}
}
