package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func TestMetricsAndLogsFollowRequests(t *testing.T) {
	t.Parallel()
	proxy, shop := newScriptedProxy(t), api.Service("the.shop")
	serve := start(t, "serve", proxy.settings("BALLAST_APPLY_ATTEMPTS=2", "BALLAST_LOG_LEVEL=debug")...)
	serve.shows(`ready = 1`, `leader{component="worker"} = 1`, `agents{liveness="live"} = 1`, `agent_joined = 1`, `requests_accepted_total = 0`)
	reloads := serve.scrape().values[`agent_reloads_total{result="ok"}`]

	heal := proxy.makeReloads("hang")
	defer heal()
	slow := api.Add("the-slow", shop, "127.0.0.1:1")
	serve.Post(slow)
	serve.shows(`requests_pending = 1`, `oldest_pending_request_age_seconds > 0.5`, `agent_services_behind = 1`, `agent_lag_seconds > 0.5`)
	heal()
	serve.Succeeds(slow)
	serve.shows(`requests_accepted_total = 1`, `requests_finished_total{state="SUCCESS"} = 1`,
		`request_duration_seconds_sum{state="SUCCESS"} > 0.5`, `agent_apply_duration_seconds_sum > 0.25`,
		`requests_pending = 0`, `oldest_pending_request_age_seconds = 0`, `agent_services_behind = 0`, `agent_lag_seconds = 0`,
		fmt.Sprint(`agent_reloads_total{result="ok"} = `, reloads+1))

	heal = proxy.makeReloads("fail")
	serve.Ends(api.Add("the-refused", shop, "127.0.0.1:2"), lbr.Failed, "at the reload step")
	heal()
	serve.shows(`requests_finished_total{state="FAILED"} = 1`, `agent_refusals_total{step="reload"} > 1`, `agent_reloads_total{result="failed"} > 1`)

	serve.Ends(api.Add("the-slow", shop, "127.0.0.1:3"), lbr.Failed, "already enqueued")
	serve.Ends(api.Add("the-invalid", shop, "no address"), lbr.Invalid)
	serve.Expect(http.StatusBadRequest, "", http.MethodPost, "/request", []byte("{"))
	serve.bus().submit([]byte("["))
	serve.Cancel("unknown")
	serve.shows(`requests_accepted_total = 2`, `requests_refused_total{cause="id_taken"} = 1`, `requests_refused_total{cause="invalid"} = 1`,
		`requests_refused_total{cause="unreadable"} = 2`, `api_errors_total{code="400"} = 1`,
		`requests_finished_total{state="INVALID_REQUEST_NOOP"} = 1`, `requests_finished_total{state="CANCELED"} = 1`)

	serve.stop()
	expectIDsUnderTheirKeys(t, serve.log(),
		"ingest: request accepted: the-slow", "worker: request finished: the-slow", "ingest: refused a request whose id is taken: the-slow",
		"agent: refused a change: ", "worker: request finished: the-refused", "worker: request finished: the-invalid")
}

// expectIDsUnderTheirKeys checks the lines about the service "the.shop", whose requests' ids begin with "the-".
func expectIDsUnderTheirKeys(t *testing.T, log string, wanted ...string) {
	t.Helper()
	seen := map[string]bool{}
	for text := range strings.Lines(log) {
		aboutRequest := strings.Contains(text, "the-")
		if !aboutRequest && !strings.Contains(text, "the.shop") {
			continue
		}
		var line struct{ Component, Msg, Request, Service string }
		if err := json.Unmarshal([]byte(text), &line); err != nil || line.Service != "the.shop" || aboutRequest != strings.HasPrefix(line.Request, "the-") {
			t.Errorf("this line has an id out of place, or lacks one (%v): %s", err, text)
		}
		seen[line.Component+": "+line.Msg+": "+line.Request] = true
	}
	for _, line := range wanted {
		if !seen[line] {
			t.Errorf("the log lacks %q", line)
		}
	}
}

func TestMetricsFollowCallsAndFailures(t *testing.T) {
	t.Parallel()
	plane := startControlPlane(t, "BALLAST_AGENT_TIMEOUT=3s")
	agent, stats, standby := plane.agent("edge"), plane.broker.join("health-stats", "BALLAST_LEASE=5m"), plane.broker.join("worker", "BALLAST_AGENT_TIMEOUT=3s")
	plane.broker.shows(`ready = 1`)
	plane.worker.shows(`leader{component="worker"} = 1`, `agents{liveness="live"} = 1`, `groups_unserved = 0`)
	standby.shows(`leader{component="worker"} = 0`, `agents{liveness="live"} = 0`, `nats_connected{component="worker"} = 1`)

	service := startMoodyService(t)
	plane.Succeeds(api.Add("1", api.Service("app"), service.addresses...), api.Add("2", api.Service("empty"), "127.0.0.1:1"),
		api.Add("3", api.Service("dead"), testenv.FreeAddr(t)), api.Remove("4", api.Service("empty"), "127.0.0.1:1"))
	for path, status := range map[string]string{"/nowhere": "404", "/empty": "503", "/dead": "502"} {
		if answer, err := backend.Call(agent.url(path)); err != nil || answer.From() != status {
			t.Fatalf("%s gave %+v (%v), want %s", path, answer, err, status)
		}
	}
	agent.shows(`proxy_calls_total{outcome="no_route"} = 1`, `proxy_calls_total{outcome="no_nodes"} = 1`,
		`proxy_calls_total{outcome="failed"} = 1`, `proxy_calls_total{outcome="answered"} = 0`)

	bus := plane.broker.bus()
	for _, report := range [][2]string{
		{"app", "nonsense"},
		{"app", `{"upstream":"stranger:1","outcome":"failure"}`},
		{"stranger", `{"upstream":"stranger:1","outcome":"failure"}`},
		// The first shows how far the client's clock is off, and the second is a minute late by that clock.
		{"app", `{"specversion":"1.0","type":"ballast.outcomes.summary.v1","source":"/test","id":"0","time":"2001-01-01T00:01:00Z","data":{}}`},
		{"app", `{"specversion":"1.0","type":"ballast.outcomes.summary.v1","source":"/test","id":"1","time":"2001-01-01T00:00:00Z","data":{}}`},
	} {
		if err := bus.Publish("ballast.outcomes."+report[0], []byte(report[1])); err != nil {
			t.Fatal(err)
		}
	}
	const dropped = "outcome_reports_dropped_total"
	stats.shows(dropped+`{cause="malformed"} = 1`, dropped+`{cause="unknown_node"} > 0`, dropped+`{cause="unknown_service"} > 0`, dropped+`{cause="late"} > 0`)

	service.bad.Store(true)
	calls := callShare(&http.Client{Timeout: testenv.Patience}, agent.url("/app"))
	stopCalls := testenv.Run(t, func(ctx context.Context) error {
		for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
			_, _ = calls()
		}
		return nil
	})
	stats.shows(`leader{component="health-stats"} = 1`, `nodes_shed = 1`, `services_active > 0`, `outcome_reports_pooled_total > 0`, `weights_published_total > 0`)
	agent.shows(`proxy_calls_total{outcome="answered"} > 0`, `proxy_calls_total{outcome="upstream_5xx"} > 0`)
	stats.shows(`services_failing = 0`)
	stopFailing := testenv.Run(t, func(ctx context.Context) error {
		for ; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
			_, _ = backend.Call(agent.url("/dead"))
		}
		return nil
	})
	stats.shows(`services_failing = 1`)
	stopFailing()
	stats.signal(syscall.SIGSTOP)
	agent.shows(`agent_weights_age_seconds > 2`)
	stats.signal(syscall.SIGCONT)
	agent.shows(`agent_weights_age_seconds < 1`)
	stopCalls()

	plane.worker.stop()
	agent.signal(syscall.SIGSTOP)
	standby.shows(`leader{component="worker"} = 1`, `leader_terms_total{component="worker"} > 0`, `agents{liveness="lost"} = 1`, `groups_unserved = 1`)
	agent.signal(syscall.SIGCONT)

	plane.broker.stop()
	plane.Expect(http.StatusGatewayTimeout, "", http.MethodPost, "/request", api.JSON(api.Add("5", api.Service("app"))))
	plane.shows(`ready = 0`, `nats_connected{component="ingest"} = 0`, `requests_refused_total{cause="store_away"} > 0`)
	agent.shows(`ready = 1`, `agent_joined = 0`)
	standby.shows(`leader{component="worker"} = 0`, `agents{liveness="lost"} = 0`, `groups_unserved = 0`)
	plane.broker.start()
	plane.shows(`ready = 1`, `nats_connected{component="ingest"} = 1`, `nats_reconnects_total{component="ingest"} > 0`)
}

func TestMetricsCountHealthChecksAndRollouts(t *testing.T) {
	t.Parallel()
	serve, old, next := start(t, "serve"), backend.Start(t, "old"), backend.Start(t, "next")
	serve.Succeeds(api.Add("first", api.Service("web"), old.Addr))

	check := &lbr.HealthCheck{Path: "/up", Deadline: lbr.Duration(time.Second)}
	serve.Ends(replacing("dead", "web", lbr.BallastOptions{HealthCheck: check}, testenv.FreeAddr(t)), lbr.Failed)
	serve.shows(`health_checks_failed_total = 1`, `rollouts_finished_total{outcome="failed"} = 0`)

	rollout := &lbr.Rollout{Steps: []int{50}, StepTime: lbr.Duration(time.Second), WithoutTraffic: lbr.FailWithoutTraffic}
	serve.Ends(replacing("strict", "web", lbr.BallastOptions{Rollout: rollout}, next.Addr), lbr.Failed)
	rollout.WithoutTraffic = lbr.ProceedWithoutTraffic
	serve.Ends(replacing("lenient", "web", lbr.BallastOptions{Rollout: rollout}, next.Addr), lbr.Success)
	serve.shows(`health_checks_failed_total = 1`, `rollouts_finished_total{outcome="failed"} = 1`,
		`rollouts_finished_total{outcome="unjudged"} = 1`, `rollouts_finished_total{outcome="passed"} = 0`)
}

// replacing is a request that gives a service these options, and these upstreams in place of all that it has.
func replacing(id, serviceID string, options lbr.BallastOptions, addresses ...string) lbr.Request {
	service := api.Service(serviceID)
	service.Options = service.Options.WithBallast(options)
	return lbr.Request{ID: id, Service: service, ReplaceUpstreams: api.Upstreams(addresses...)}
}

func TestMetricsAreARead(t *testing.T) {
	t.Parallel()
	serve := start(t, "serve", "BALLAST_AUTH_KEY=secret", "BALLAST_CLOSE_READS=true")
	for _, path := range []string{"/metrics", "/baragon/v2/metrics"} {
		serve.Expect(http.StatusForbidden, "needs a valid key", http.MethodGet, path, nil)
		serve.Expect(http.StatusOK, `ballast_agent_joined 1`, http.MethodGet, path, nil, "Authorization", "Bearer secret")
	}
	serve.Expect(http.StatusOK, `ballast_api_errors_total{code="403"} 2`, http.MethodGet, "/metrics?authkey=secret", nil)
}
