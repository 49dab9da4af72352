package main

import (
	"fmt"
	"net"
	"path/filepath"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/internal/broker"
	"github.com/ballast-lb/ballast/internal/datadir"
	"github.com/ballast-lb/ballast/internal/settings"
)

type brokerConfig struct {
	Addr    string `envconfig:"BALLAST_NATS_ADDR" default:"127.0.0.1:4222" desc:"where the embedded NATS server listens"`
	DataDir string `envconfig:"BALLAST_DATA_DIR" default:"ballast-data" desc:"the folder for all that the process keeps on disk"`
}

// addBroker starts a NATS server, which outlasts the process's services.
func (p *process) addBroker() error {
	config, err := settings.Load[brokerConfig]()
	if err != nil {
		return err
	}
	addr, err := net.ResolveTCPAddr("tcp", config.Addr)
	if err != nil {
		return fmt.Errorf("BALLAST_NATS_ADDR: %w", err)
	}
	if err := checkExposure("BALLAST_NATS_ADDR", addr, "keep it on loopback"); err != nil {
		return err
	}
	dir, err := datadir.Open(filepath.Join(config.DataDir, "nats"))
	if err != nil {
		return err
	}
	p.closers = append(p.closers, dir.Close)
	b, err := broker.Start(broker.Config{Addr: config.Addr, Dir: dir.Path}, p.log)
	if err != nil {
		return err
	}
	p.closers = append(p.closers, b.Stop)
	p.natsURL, p.natsOptions = b.URL(), []nats.Option{b.InProcess()}
	p.log.Info("serving NATS", "url", b.URL(), "data", dir.Path)
	return nil
}
