package main

import (
	"context"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/internal/platform/datadir"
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
	dir, err := datadir.Open(config.Agent.DataDir)
	if err != nil {
		return err
	}
	p.id, p.closers = dir.ID, append(p.closers, dir.Close)

	// The worker stops last, so that it can finish what the agent has confirmed.
	steps := []func() error{p.addIngest, p.addAgent, p.addHealthStats, p.addWorker}
	if config.Client.URL == "" {
		steps = append([]func() error{p.addNATSServer}, steps...)
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	p.checks = append(p.checks, p.agent.Joined)
	p.parts = append(p.parts, func(ctx context.Context) error {
		if p.awaitReady(ctx) {
			p.greet(config, dir.Path)
		}
		return nil
	})
	return nil
}

func loadServeConfig() (config serveConfig, err error) {
	if config.Client, err = settings.Load[natsconn.Config](); err != nil {
		return config, err
	}
	if config.Ingest, err = settings.Load[ingest.Config](); err != nil {
		return config, err
	}
	config.Agent, err = settings.Load[agent.Config]()
	return config, err
}

func (p *process) awaitReady(ctx context.Context) bool {
	for p.ready() != nil {
		if backoff.Sleep(ctx, 20*time.Millisecond) != nil {
			return false
		}
	}
	return true
}
