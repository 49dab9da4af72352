package main

import (
	"cmp"
	"context"
	"os"
	"strconv"
	"text/template"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/internal/platform/natsconn"
	"github.com/ballast-lb/ballast/internal/platform/settings"
	"github.com/ballast-lb/ballast/services/agent"
	"github.com/ballast-lb/ballast/services/ingest"
)

// serveConfig is what serve itself needs of its parts' settings.
type serveConfig struct {
	Client natsconn.Config
	Agent  agent.Config
	Ingest ingest.Config
}

func (p *process) addAllServices() error {
	config, err := loadServeConfig()
	if err != nil {
		return err
	}
	dir, err := p.openDir(config.Agent.DataDir)
	if err != nil {
		return err
	}
	p.id = dir.ID

	// Ingest takes requests for as long as the agent drains. The worker stops last, so that it can finish what the agent has confirmed.
	steps := []func() error{p.addAgent, p.addIngest, p.addHealthStats, p.addWorker}
	if config.Client.URL == "" {
		steps = append([]func() error{p.addNATSServer}, steps...)
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	p.checks = append(p.checks, p.agent.Joined)
	if p.generation.Pending() {
		return nil
	}
	p.parts = append(p.parts, func(ctx context.Context) error {
		if p.awaitReady(ctx) {
			p.greet(config, dir.Path)
		}
		return nil
	})
	return nil
}

func loadServeConfig() (serveConfig, error) {
	client, clientErr := settings.Load[natsconn.Config]()
	in, ingestErr := settings.Load[ingest.Config]()
	proxy, agentErr := settings.Load[agent.Config]()
	return serveConfig{client, proxy, in}, cmp.Or(clientErr, ingestErr, agentErr)
}

func (p *process) awaitReady(ctx context.Context) bool {
	for p.ready() != nil {
		if backoff.Sleep(ctx, 20*time.Millisecond) != nil {
			return false
		}
	}
	return true
}

// The sample request is shown only for an API without TLS, because a load balancer speaks plain HTTP to its upstreams.
var greeting = template.Must(template.New("greeting").Parse(`
Ballast is ready.

  API      {{.API}}
  Web UI   {{.API}}/ui/
  Traffic  http://{{.Proxy}}{{with .TLSProxy}} and https://{{.}}{{end}} ({{.Driver}})
  NATS     {{.NATS}}
  Data     {{.Data}}

{{if .Plain -}}
Try it. This routes /healthz to Ballast's own API, and calls it through the load balancer:

  curl '{{.API}}/request?wait=10s'{{if .Keyed}} -H "Authorization: Bearer $BALLAST_AUTH_KEY"{{end}} -d '{
    "loadBalancerRequestId": "hello-1",
    "loadBalancerService": {"serviceId": "hello", "serviceBasePath": "/healthz", "loadBalancerGroups": [{{.Group}}]},
    "addUpstreams": ["{{.Addr}}"]}'
  curl http://{{.Proxy}}/healthz

{{end}}`))

// greet tells where things listen, and gives a request to try.
func (p *process) greet(config serveConfig, dataDir string) {
	out := p.out
	if config.Agent.AccessLog == "-" {
		out = os.Stderr // Whatever reads the access log expects only JSON.
	}
	// A closed output is no reason to stop serving.
	_ = greeting.Execute(out, struct {
		API, Addr, Proxy, TLSProxy, Driver, NATS, Data, Group string
		Plain, Keyed                                          bool
	}{
		API: p.port.url(), Addr: p.port.addr.String(), Proxy: config.Agent.ProxyAddr, TLSProxy: p.agent.TLSAddr(), Driver: config.Agent.Driver,
		NATS: cmp.Or(p.natsURL, "at BALLAST_NATS_URL"), // That setting may hold a password.
		Data: dataDir, Group: strconv.Quote(p.agent.Group()),
		Plain: p.port.scheme == "http", Keyed: config.Ingest.AuthKey != "",
	})
}
