package main

import (
	"cmp"
	"context"
	"log/slog"
	"os"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/ballast-lb/ballast/internal/platform/natsconn"
	"github.com/ballast-lb/ballast/internal/platform/settings"
	"github.com/ballast-lb/ballast/services/agent"
	"github.com/ballast-lb/ballast/services/healthstats"
	"github.com/ballast-lb/ballast/services/ingest"
	"github.com/ballast-lb/ballast/services/worker"
)

type service interface {
	Run(context.Context) error
	Ready() error
	Metrics() prometheus.Collector
}

// add makes a service part of the process, with a connection of its own. Adjust
// changes its settings after they are loaded.
func add[Config any, Service service](p *process, name string, create func(Config, *nats.Conn, *slog.Logger) (Service, error), adjust func(*Config) error) (s Service, err error) {
	config, err := settings.Load[Config]()
	if err != nil {
		return s, err
	}
	if err := adjust(&config); err != nil {
		return s, err
	}
	conn, err := p.connect(name)
	if err != nil {
		return s, err
	}
	if s, err = create(config, conn, p.log); err == nil {
		p.parts, p.checks = append(p.parts, s.Run), append(p.checks, s.Ready)
		p.metrics.MustRegister(s.Metrics())
		p.addConnectionMetrics(name, conn)
	}
	return s, err
}

func (p *process) connect(name string) (*nats.Conn, error) {
	urls, options, err := p.natsConnection(name)
	if err != nil || p.dryRun {
		return nil, err
	}
	conn, err := natsconn.Dial(urls, "ballast-"+name, p.log.With("component", name), options...)
	if err == nil {
		p.closers = append(p.closers, conn.Close)
	}
	return conn, err
}

func (p *process) natsConnection(name string) (urls string, options []nats.Option, err error) {
	if p.natsURL != "" {
		return "", p.natsOptions, nil
	}
	config, err := settings.Load[natsconn.Config]()
	if err != nil {
		return "", nil, err
	}
	role := natsconn.Control
	// The services in serve share one password.
	if inServe := p.id != ""; name == "agent" && !inServe {
		role = natsconn.Agent
	}
	options, err = config.Options(role)
	return cmp.Or(config.URL, nats.DefaultURL), options, err
}

func (p *process) addIngest() error {
	p.parts = append(p.parts, p.port.closeOnStop)
	in, err := add(p, "ingest", ingest.New, func(config *ingest.Config) error {
		config.URL = cmp.Or(config.URL, p.port.url())
		if config.AuthKey != "" {
			return nil
		}
		return checkExposure("BALLAST_HTTP_ADDR", p.port.addr, "set BALLAST_AUTH_KEY")
	})
	if err == nil {
		// Ingest serves /metrics itself, under its rules for reads.
		in.Expose(p.metrics)
		p.api = in
	}
	return err
}

func (p *process) addWorker() error {
	_, err := add(p, "worker", worker.New, func(config *worker.Config) error {
		config.ID = cmp.Or(config.ID, p.id)
		return nil
	})
	return err
}

func (p *process) addHealthStats() error {
	_, err := add(p, "health-stats", healthstats.New, func(config *healthstats.Config) error {
		config.ID = cmp.Or(config.ID, p.id)
		return nil
	})
	return err
}

func (p *process) addAgent() (err error) {
	p.agent, err = add(p, "agent", agent.New, func(config *agent.Config) error {
		config.URL = cmp.Or(config.URL, p.port.url())
		config.NoProxyWeights = !config.ProxyWeights && os.Getenv("BALLAST_PROXY_WEIGHTS") != ""
		if p.dryRun {
			return checkAgentFiles(*config)
		}
		return nil
	})
	return err
}
