package rig

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Clients is how many callers put a system under load.
const Clients = 64

// Ballast is a process of the built binary. As a [Proxy] it needs an ingest and an agent, as `serve` has.
type Ballast struct {
	Proxy
	// NATS is the address of the broker inside it, if there is one.
	NATS string

	lab            *Lab
	verb, dir, api string
	env            []string
	client         *http.Client
	options        lbr.Options
	requests       atomic.Int64
}

// Ballast runs a verb with default settings, but for addresses and those given, and waits until it is ready.
func (l *Lab) Ballast(ctx context.Context, verb string, env ...string) (*Ballast, error) {
	b, err := l.newBallast(verb, env)
	if err != nil {
		return nil, err
	}
	return b, b.Start(ctx)
}

func (l *Lab) newBallast(verb string, env []string) (b *Ballast, err error) {
	b = &Ballast{lab: l, verb: verb, env: env, client: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: Clients}}}
	b.Change, b.Reloads = b.change, b.reloads
	if b.dir, err = l.Folder(); err != nil {
		return nil, err
	}
	return b, l.FreeAddrs(&b.Addr, &b.NATS, &b.api)
}

// Start runs the process, or runs it again on the same data, and waits until it is ready.
func (b *Ballast) Start(ctx context.Context) error {
	if err := b.launch(); err != nil {
		return err
	}
	return b.awaitReady(ctx)
}

func (b *Ballast) launch() (err error) {
	addrs := []string{"BALLAST_HTTP_ADDR=" + b.api, "BALLAST_PROXY_ADDR=" + b.Addr, "BALLAST_NATS_ADDR=" + b.NATS}
	b.client.CloseIdleConnections()
	b.Process, err = b.lab.start(b.dir, append(addrs, b.env...), b.lab.ballast, b.verb)
	return err
}

func (b *Ballast) awaitReady(ctx context.Context) error {
	return b.await(ctx, func() error { return get(b.api, "/readyz") })
}

// Add has Ballast serve more services.
func (b *Ballast) Add(ctx context.Context, services []Service) error {
	adding, ctx := errgroup.WithContext(ctx)
	adding.SetLimit(Clients)
	for _, service := range services {
		adding.Go(func() error { return b.change(ctx, Service{}, service) })
	}
	return adding.Wait()
}

func (b *Ballast) change(ctx context.Context, from, to Service) error {
	body, err := json.Marshal(lbr.Request{
		ID:              fmt.Sprint("request-", b.requests.Add(1)),
		Service:         lbr.Service{ID: to.Name, BasePath: to.Path(), Groups: []string{"default"}, Options: b.options},
		AddUpstreams:    upstreams(to.Without(from)),
		RemoveUpstreams: upstreams(from.Without(to)),
	})
	if err != nil {
		return err
	}
	if body, err = send(ctx, b.client, http.MethodPost, "http://"+b.api+"/request?wait="+patience.String(), body); err != nil {
		return err
	}
	var response struct {
		State    lbr.State `json:"loadBalancerState"`
		Message  string    `json:"message"`
		Warnings []string  `json:"warnings"`
	}
	// A warning could mean that less was done than a change asks for.
	if err = json.Unmarshal(body, &response); err == nil && (response.State != lbr.Success || len(response.Warnings) > 0) {
		err = fmt.Errorf("a change to %s is %s: %s %q", to.Name, response.State, response.Message, response.Warnings)
	}
	return err
}

// State returns the answer to GET /state.
func (b *Ballast) State(ctx context.Context) ([]byte, error) {
	return send(ctx, b.client, http.MethodGet, "http://"+b.api+"/state", nil)
}

func (b *Ballast) reloads(ctx context.Context) (float64, error) {
	metrics, err := send(ctx, b.client, http.MethodGet, "http://"+b.api+"/metrics", nil)
	if err != nil {
		return 0, err
	}
	var ok, failed float64
	_, lines, _ := strings.Cut(string(metrics), "\nballast_agent_reloads_total{")
	if _, err := fmt.Sscanf(lines, "result=\"failed\"} %g\nballast_agent_reloads_total{result=\"ok\"} %g", &failed, &ok); err != nil {
		return 0, fmt.Errorf("read ballast_agent_reloads_total: %w", err)
	}
	return ok + failed, nil
}

func upstreams(addresses []string) []lbr.Upstream {
	all := make([]lbr.Upstream, len(addresses))
	for i, address := range addresses {
		all[i].Address = address
	}
	return all
}

// Serve returns a way to start `ballast serve` with a driver.
func Serve(driver string, env ...string) Starter {
	return func(l *Lab, ctx context.Context, setup Setup) (Proxy, error) {
		b, err := l.newBallast("serve", slices.Clone(env))
		if err == nil && setup.HTTPS {
			var certDir string
			b.TLSAddr, certDir, err = l.forHTTPS()
			b.env = append(b.env, "BALLAST_PROXY_TLS_ADDR="+b.TLSAddr, "BALLAST_PROXY_CERT_DIR="+certDir)
		}
		if err == nil {
			err = b.Start(ctx)
		}
		if err != nil {
			return Proxy{}, err
		}
		if setup.ReadTimeout > 0 {
			b.options = lbr.Options{"nginxProxyReadTimeout": setup.ReadTimeout.String()}
		}
		// The builtin driver takes new services with no reload, so it fills the store for the others too.
		if err = b.Add(ctx, setup.Services); err == nil && driver != "builtin" {
			b.Stop(syscall.SIGTERM)
			b.env = append(b.env, "BALLAST_DRIVER="+driver)
			err = b.Start(ctx)
		}
		return b.Proxy, err
	}
}

// Cluster starts three brokers, and returns them with their URLs.
func (l *Lab) Cluster(ctx context.Context) (processes []*Process, urls string, err error) {
	routes := make([]string, 3)
	if err := l.FreeAddrs(&routes[0], &routes[1], &routes[2]); err != nil {
		return nil, "", err
	}
	brokers := make([]*Ballast, len(routes))
	for i, route := range routes {
		env := []string{"BALLAST_NATS_CLUSTER_ADDR=" + route, "BALLAST_NATS_ROUTES=" + strings.Join(routes, ",")}
		if brokers[i], err = l.newBallast("nats", env); err != nil {
			return nil, "", err
		}
		if err := brokers[i].launch(); err != nil {
			return nil, "", err
		}
	}
	var addrs []string
	for _, b := range brokers {
		if err := b.awaitReady(ctx); err != nil {
			return nil, "", err
		}
		processes, addrs = append(processes, b.Process), append(addrs, b.NATS)
	}
	return processes, "nats://" + strings.Join(addrs, ",nats://"), nil
}
