package main

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/internal/broker"
	"github.com/ballast-lb/ballast/internal/datadir"
	"github.com/ballast-lb/ballast/internal/settings"
)

type brokerConfig struct {
	Addr    string `envconfig:"BALLAST_NATS_ADDR" default:"127.0.0.1:4222" desc:"where the embedded NATS server listens"`
	DataDir string `envconfig:"BALLAST_DATA_DIR" default:"ballast-data" desc:"the folder for all that the process keeps on disk"`

	ClusterAddr      string `envconfig:"BALLAST_NATS_CLUSTER_ADDR" desc:"where the NATS server listens for its peers; when unset, it stands alone"`
	Routes           string `envconfig:"BALLAST_NATS_ROUTES" desc:"the cluster address of each peer, comma-separated; may include the server's own"`
	Name             string `envconfig:"BALLAST_NATS_NAME" desc:"the server's name in its cluster, which must never change; by default the id of its data folder"`
	Advertise        string `envconfig:"BALLAST_NATS_ADVERTISE" desc:"the host:port that a cluster gives clients for this server, or none; by default where it listens"`
	ClusterAdvertise string `envconfig:"BALLAST_NATS_CLUSTER_ADVERTISE" desc:"the host:port that peers pass on for this server, or none; by default where it listens"`
}

func (c brokerConfig) cluster() (broker.Cluster, error) {
	routes := strings.Fields(strings.ReplaceAll(c.Routes, ",", " "))
	if (c.ClusterAddr == "") != (len(routes) == 0) {
		return broker.Cluster{}, errors.New("a cluster needs both BALLAST_NATS_CLUSTER_ADDR and BALLAST_NATS_ROUTES")
	}
	if c.ClusterAddr == "" {
		return broker.Cluster{}, nil
	}
	cluster := broker.Cluster{Addr: c.ClusterAddr, Routes: routes, Advertise: c.ClusterAdvertise}
	return cluster, checkPort("BALLAST_NATS_CLUSTER_ADDR", c.ClusterAddr, "keep it on loopback")
}

func checkPort(setting, address, remedy string) error {
	addr, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return fmt.Errorf("%s: %w", setting, err)
	}
	return checkExposure(setting, addr, remedy)
}

// addBroker starts a NATS server, which outlasts the process's services.
func (p *process) addBroker() error {
	config, err := settings.Load[brokerConfig]()
	if err != nil {
		return err
	}
	if err := checkPort("BALLAST_NATS_ADDR", config.Addr, "keep it on loopback"); err != nil {
		return err
	}
	cluster, err := config.cluster()
	if err != nil {
		return err
	}
	dir, err := datadir.Open(filepath.Join(config.DataDir, "nats"))
	if err != nil {
		return err
	}
	p.closers = append(p.closers, dir.Close)
	b, err := broker.Start(broker.Config{
		Addr: config.Addr, Advertise: config.Advertise, Dir: dir.Path,
		Name: cmp.Or(config.Name, dir.ID), Cluster: cluster,
	}, p.log)
	if err != nil {
		return err
	}
	p.closers, p.checks = append(p.closers, b.Stop), append(p.checks, b.Ready)
	p.natsURL, p.natsOptions = b.URL(), []nats.Option{b.InProcess()}
	p.log.Info("serving NATS", "url", b.URL(), "data", dir.Path)
	return nil
}
