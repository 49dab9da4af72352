package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"encoding/pem"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

var serviceCount = flag.Int("services", 300, "how many services to export and import")

// operator runs import and export against one API.
type operator struct {
	t     *testing.T
	env   []string
	stdin []byte
}

func (p *process) operator(settings ...string) operator {
	return operator{t: p.t, env: slices.Concat(p.env, []string{"BALLAST_URL=" + p.URL}, settings)}
}

func (o operator) with(settings ...string) operator {
	o.env = slices.Concat(o.env, settings)
	return o
}

func (o operator) piping(stdin []byte) operator {
	o.stdin = stdin
	return o
}

// result is how a command ended.
type result struct {
	t              *testing.T
	code           int
	stdout, stderr string
}

func (o operator) run(args ...string) result {
	ctx, cancel := context.WithTimeout(o.t.Context(), testenv.Patience*time.Duration(2+*serviceCount/250))
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = o.env, bytes.NewReader(o.stdin), &stdout, &stderr
	_ = cmd.Run()
	return result{o.t, cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

// exits fails the test unless the command had this exit code, and wrote these texts to standard error.
func (r result) exits(code int, texts ...string) result {
	r.t.Helper()
	if r.code != code || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(r.stderr, text) }) {
		r.t.Fatalf("exited with %d and:\n%.4000s\nwant %d and %q", r.code, r.stderr, code, texts)
	}
	return r
}

func (p *process) body(path string) string {
	p.t.Helper()
	return string(api.Must[json.RawMessage](p.Client, http.MethodGet, path, nil))
}

func serveText(t *testing.T, handle http.HandlerFunc) string {
	server := httptest.NewServer(handle)
	t.Cleanup(server.Close)
	return server.URL
}

// baragonService is an item of Baragon's /state, nulls and all.
func baragonService(id, path, group string, addresses ...string) string {
	var upstreams []string
	for _, address := range addresses {
		upstreams = append(upstreams, fmt.Sprintf(`{"upstream":%q,"requestId":"%s-1-DEPLOY-1","rackId":"us_east_1a","group":"default","resolvedUpstream":null}`, address, id))
	}
	return fmt.Sprintf(`{"service":{"serviceId":%q,"owners":["ops@example.com"],"serviceBasePath":%q,"additionalPaths":[],"loadBalancerGroups":[%q],`+
		`"options":{"build":12345678901234567890},"templateName":null,"domains":[],"edgeCacheDNS":null,"edgeCacheDomains":[],"preResolveUpstreamDNS":false},"upstreams":[%s]}`,
		id, path, group, strings.Join(upstreams, ","))
}

func baragonState(services ...string) []byte { return []byte("[" + strings.Join(services, ",") + "]") }

func TestBaragonsStateCanBeImportedTwice(t *testing.T) {
	t.Parallel()
	serve, a, b := start(t, "serve"), backend.Start(t, "a"), backend.Start(t, "b")
	baragon := serveText(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/baragon/v2/state" || r.Header.Get("Authorization") != "" {
			http.NotFound(w, r)
			return
		}
		_, _ = w.Write(baragonState(
			baragonService("web", "/web", "default", a.Addr, b.Addr), baragonService("api", "/api", "default", a.Addr),
			baragonService("web-v1", "/web", "default"), baragonService("web-v0", "/web", "default"),
		))
	})
	ops, source := serve.operator("BALLAST_AUTH_KEY=only-for-ballast"), baragon+"/baragon/v2/state"
	if got := ops.run("import", baragon+"/state?authkey=secret").exits(1, "/state: 404 Not Found"); strings.Contains(got.stderr, "secret") {
		t.Errorf("the key shows in %q", got.stderr)
	}
	ops.run("import", source).exits(0, "read services: 4", "4 imported, 0 already there, 0 not done")
	serve.expect("/web", "a", "b")
	want := lbr.Upstream{Address: a.Addr, RequestID: "api-1-DEPLOY-1", RackID: "us_east_1a", Group: "default"}
	if got := serve.State("api"); !slices.Equal(got.Upstreams, []lbr.Upstream{want}) || got.Service.Options["build"] != json.Number("12345678901234567890") {
		t.Errorf("api is %+v", got)
	}
	imported := serve.body("/state")
	ops.run("import", source).exits(0, "0 imported, 4 already there")

	serve.Succeeds(api.Add("later", serve.State("api").Service, b.Addr), api.Add("revived", api.Service("web-v1"), b.Addr))
	ops.run("import", source).exits(1, "not done: service api: Ballast has it with other upstreams; --overwrite", "service web-v1: Ballast has it with another definition")
	serve.expect("/api", "a", "b")
	// A service with no upstreams cannot move to a path that another is live on.
	serve.Succeeds(api.Delete("gone", api.Service("web")))
	ops.run("import", "--overwrite", source).exits(0, "3 imported, 1 already there")
	if got := serve.body("/state"); got != imported {
		t.Errorf("the state is %s, want %s", got, imported)
	}
}

func TestAnImportNamesEachServiceThatItCouldNotDo(t *testing.T) {
	t.Parallel()
	serve := start(t, "serve")
	serve.Succeeds(api.Add("owner", api.Service("owner"), "127.0.0.1:9"))
	serve.operator().piping(baragonState(
		baragonService("slashless", "web", "default"), baragonService("far", "/far", "elsewhere"),
		baragonService("rival", "/owner", "default", "127.0.0.1:9"), baragonService("good", "/good", "default", "127.0.0.1:9"),
	)).run("import", "-").exits(1,
		`service slashless: service.serviceBasePath is "web", and must start with /`,
		`service far: group "elsewhere" has no live agent`,
		"service rival: INVALID_REQUEST_NOOP: Invalid request due to base path conflicts: [ owner",
		"1 imported, 0 already there, 3 not done")
	serve.State("good")
}

func TestAnImportStopsWhenNothingEnds(t *testing.T) {
	t.Parallel()
	ingest := start(t, "nats").join("ingest")
	const backup = `{"format":1,"services":[
		{"service":{"serviceId":"a","serviceBasePath":"/","loadBalancerGroups":["g"]},"upstreams":[],"routes":[{"group":"g","path":"/"}]},
		{"service":{"serviceId":"b","serviceBasePath":"/","loadBalancerGroups":["g"]},"upstreams":["b:1"],"routes":[{"group":"g","path":"/"}]}]}`
	ingest.operator().piping([]byte(backup)).run("import", "--timeout=2500ms", "-").exits(1,
		"tried 0 of 2", "service a: no end within 2.5s, so it may yet take effect", "service b: the import stopped before its turn")
}

func TestManyServicesExportAndImportToTheSameState(t *testing.T) {
	t.Parallel()
	from := startControlPlane(t)
	from.agent("lb", "BALLAST_DEFAULT_DOMAIN=example.com", "BALLAST_DOMAINS=example.com,example.org")
	services := make([]string, *serviceCount)
	for n := range services {
		id, addresses := fmt.Sprint("service-", n), []string{fmt.Sprint("127.0.0.1:", 1+n%9), "127.0.0.1:10", "127.0.0.1:11"}
		// Every tenth has no upstreams, and the path of the one before it.
		services[n] = baragonService(id, "/"+id, "default", addresses...)
		if n%10 == 9 {
			services[n] = baragonService(id, fmt.Sprint("/service-", n-1), "default")
		}
		if n%3 == 0 {
			services[n] = strings.Replace(services[n], `"domains":[]`, `"domains":["example.com","example.org"]`, 1)
		}
	}
	timed := func(step string, run func()) {
		started := time.Now()
		run()
		t.Logf("%s: %v", step, time.Since(started).Round(10*time.Millisecond))
	}
	all, file, to := fmt.Sprint(len(services), " imported"), filepath.Join(t.TempDir(), "backup.json"), startControlPlane(t)
	timed("import from Baragon", func() { from.operator().piping(baragonState(services...)).run("import", "-").exits(0, all) })
	timed("export", func() { from.operator().run("export", file).exits(0) })
	timed("restore", func() { to.operator().run("import", file).exits(0, all) })
	timed("repeat", func() { to.operator().run("import", file).exits(0, fmt.Sprint(len(services), " already there")) })
	for _, path := range []string{"/state", "/backup", "/load-balancer/default/base-path/all"} {
		if want, got := from.body(path), to.body(path); got != want || !strings.Contains(got, "/service-0") {
			t.Errorf("%s differs: %d bytes, from %d", path, len(got), len(want))
		}
	}
}

func TestALostStoreIsRestoredWhileTrafficFlows(t *testing.T) {
	t.Parallel()
	plane, web := startControlPlane(t), api.Service("web")
	agents, old, next := []*process{plane.agent("a"), plane.agent("b")}, backend.Start(t, "old"), backend.Start(t, "next")
	plane.Succeeds(api.Add("1", web, old.Addr))
	plane.Expect(http.StatusOK, "", http.MethodPost, "/aliases/%2E%2E", []byte(`{"groups":["default"]}`))
	plane.Expect(http.StatusOK, "", http.MethodPost, "/load-balancer/default/count?count=2", nil)
	ops, file, before := plane.operator(), filepath.Join(t.TempDir(), "backup.json"), plane.body("/backup")
	ops.run("export", file).exits(0, "services: 1, aliases: 1, target counts: 1")
	loads := []*backend.Load{backend.StartLoad(t, agents[0].url("/web"), 1), backend.StartLoad(t, agents[1].url("/web"), 1)}
	stopLoad := func(i int) {
		loads[i].AwaitAnswer(t, "old")
		if err := loads[i].Stop(); err != nil {
			t.Error(err)
		}
	}

	plane.broker.kill()
	plane.broker.set("BALLAST_DATA_DIR=" + t.TempDir())
	plane.broker.start()
	for _, agent := range agents {
		agent.awaitLog("the store has been replaced")
	}
	plane.awaitReady()
	ops.run("export", file).exits(1, "there are no services to export", "has 1")
	ops.run("import", file).exits(0, "3 imported")
	if after := plane.body("/backup"); after != before {
		t.Fatalf("restored %s, want %s", after, before)
	}

	// Each agent is out of rotation for its restart, while the other takes calls.
	for i, agent := range agents {
		_, rest, _ := strings.Cut(agent.log(), "BALLAST_ADOPT_STORE=")
		id, _, _ := strings.Cut(rest, `"`)
		stopLoad(i)
		agent.stop()
		agent.set("BALLAST_ADOPT_STORE=" + id)
		agent.start()
		loads[i] = backend.StartLoad(t, agent.url("/web"), 1)
		testenv.Eventually(t, func() error {
			if live := api.Must[[]struct{}](plane.Client, http.MethodGet, "/load-balancer/default/agents", nil); len(live) != i+1 {
				return fmt.Errorf("%d agents have joined", len(live))
			}
			return nil
		})
	}
	plane.Succeeds(api.Add("2", web, next.Addr))
	for i := range agents {
		loads[i].AwaitAnswer(t, "next")
		stopLoad(i)
	}
}

func TestImportAndExportSendTheKeyAndTrustAPrivateAuthority(t *testing.T) {
	t.Parallel()
	serve := start(t, "serve", "BALLAST_AUTH_KEY=secret")
	target, _ := url.Parse(serve.URL)
	front := httptest.NewTLSServer(httputil.NewSingleHostReverseProxy(target))
	defer front.Close()
	authority := filepath.Join(t.TempDir(), "ca.pem")
	if err := os.WriteFile(authority, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: front.Certificate().Raw}), 0o600); err != nil {
		t.Fatal(err)
	}

	ops := serve.operator("BALLAST_URL=" + front.URL + "/baragon/v2/").piping(baragonState(baragonService("web", "/web", "default")))
	ops.run("export").exits(1, "unknown authority", "BALLAST_TLS_CA")
	ops = ops.with("BALLAST_TLS_CA=" + authority)
	ops.with("BALLAST_AUTH_KEY=wrong").run("import", "-").exits(1, "403", "BALLAST_AUTH_KEY")
	ops.run("import", "-").exits(0, "1 imported")
	ops.piping([]byte(ops.run("export").exits(0).stdout)).run("import", "-").exits(0, "1 already there")
}

func TestAFailedExportLeavesTheOlderFile(t *testing.T) {
	t.Parallel()
	const good = `{"format":1,"services":[]}`
	var answer atomic.Value
	ops := prepare(t, "export").operator("BALLAST_URL=" + serveText(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, answer.Load()) }))
	dir := t.TempDir()
	file, link := filepath.Join(dir, "backup.json"), filepath.Join(dir, "latest")
	if err := errors.Join(os.WriteFile(file, []byte("older"), 0o600), os.Symlink(file, link)); err != nil {
		t.Fatal(err)
	}
	for text, cause := range map[string]string{
		good[:20]: "unexpected end", "<html>": "invalid character", "{}": "not a backup", `{"format":3,"services":{}}`: "has format 3",
	} {
		answer.Store(text)
		ops.run("export", file).exits(1, cause)
	}
	if kept, _ := os.ReadFile(file); string(kept) != "older" {
		t.Errorf("the file holds %q", kept)
	}

	answer.Store(good)
	ops.run("export", link).exits(0)
	written, _ := os.ReadFile(file)
	if entries, _ := os.ReadDir(dir); len(entries) != 2 || !strings.Contains(string(written), `"format": 1`) {
		t.Errorf("the folder has %v, and the file holds %q", entries, written)
	}
}
