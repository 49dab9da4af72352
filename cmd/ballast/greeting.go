package main

import (
	"cmp"
	"strconv"
	"text/template"
)

// The sample request is shown only for an API without TLS, because a load balancer speaks plain HTTP to its upstreams.
var greeting = template.Must(template.New("greeting").Parse(`
Ballast is ready.

  API      {{.API}}
  Web UI   {{.API}}/ui/
  Traffic  http://{{.Proxy}} ({{.Driver}})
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
	// A closed output is no reason to stop serving.
	_ = greeting.Execute(p.out, struct {
		API, Addr, Proxy, Driver, NATS, Data, Group string
		Plain, Keyed                                bool
	}{
		API: p.url(), Addr: p.listener.Addr().String(), Proxy: config.Agent.ProxyAddr, Driver: config.Agent.Driver,
		NATS: cmp.Or(p.natsURL, "at BALLAST_NATS_URL"), // That setting may hold a password.
		Data: dataDir, Group: strconv.Quote(p.agent.Group()),
		Plain: p.scheme == "http", Keyed: config.Ingest.AuthKey != "",
	})
}
