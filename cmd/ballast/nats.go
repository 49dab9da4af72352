package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/internal/platform/natsconn"
	"github.com/ballast-lb/ballast/internal/platform/natsserver"
	"github.com/ballast-lb/ballast/internal/platform/settings"
)

type natsServerConfig struct {
	Addr    string `envconfig:"BALLAST_NATS_ADDR" default:"127.0.0.1:4222" desc:"where the embedded NATS server listens"`
	DataDir string `envconfig:"BALLAST_DATA_DIR" default:"ballast-data" desc:"the folder for all that the process keeps on disk"`

	ClusterAddr      string `envconfig:"BALLAST_NATS_CLUSTER_ADDR" desc:"where the NATS server listens for its peers; when unset, there is no cluster"`
	Routes           string `envconfig:"BALLAST_NATS_ROUTES" desc:"the cluster address of each peer, comma-separated; may include the server's own"`
	Name             string `envconfig:"BALLAST_NATS_NAME" desc:"the server's name in its cluster, which must never change; by default the id of its data folder"`
	Advertise        string `envconfig:"BALLAST_NATS_ADVERTISE" desc:"the host:port that a cluster gives clients for this server, or none; by default where it listens"`
	ClusterAdvertise string `envconfig:"BALLAST_NATS_CLUSTER_ADVERTISE" desc:"the host:port that peers pass on for this server, or none; by default where it listens"`

	ControlPassword   string `envconfig:"BALLAST_NATS_CONTROL_PASSWORD" desc:"the password of the user control, for ingest, worker and health-stats; any role's password turns authentication on"`
	AgentPassword     string `envconfig:"BALLAST_NATS_AGENT_PASSWORD" desc:"the password of the user agent, for agents"`
	SchedulerPassword string `envconfig:"BALLAST_NATS_SCHEDULER_PASSWORD" desc:"the password of the user scheduler, for clients that send requests"`
	BalancerPassword  string `envconfig:"BALLAST_NATS_BALANCER_PASSWORD" desc:"the password of the user balancer, for clients that follow weights"`
	ClusterPassword   string `envconfig:"BALLAST_NATS_CLUSTER_PASSWORD" desc:"the password with which the servers of a cluster connect to each other"`

	TLSCert  string `envconfig:"BALLAST_NATS_TLS_CERT" desc:"a PEM file of certificates, which makes the NATS server require TLS from clients and peers"`
	TLSKey   string `envconfig:"BALLAST_NATS_TLS_KEY" desc:"the PEM file of that certificate's key"`
	CA       string `envconfig:"BALLAST_NATS_CA" desc:"a PEM file of the authorities that sign NATS servers' certificates; with it, a client requires TLS"`
	ClientCA string `envconfig:"BALLAST_NATS_CLIENT_CA" desc:"a PEM file of authorities; the NATS server then takes only clients with a certificate from one"`
}

func (c natsServerConfig) passwords() natsserver.Passwords {
	passwords := natsserver.Passwords{
		natsconn.Control: c.ControlPassword, natsconn.Agent: c.AgentPassword,
		natsconn.Scheduler: c.SchedulerPassword, natsconn.Balancer: c.BalancerPassword,
	}
	maps.DeleteFunc(passwords, func(_ natsconn.Role, password string) bool { return password == "" })
	return passwords
}

func (c natsServerConfig) routes() []string {
	return strings.Fields(strings.ReplaceAll(c.Routes, ",", " "))
}

func (c natsServerConfig) check() error {
	authenticated, clustered := len(c.passwords()) > 0, c.ClusterAddr != ""
	switch {
	case clustered != (len(c.routes()) > 0):
		return errors.New("a cluster needs both BALLAST_NATS_CLUSTER_ADDR and BALLAST_NATS_ROUTES")
	case clustered && authenticated && c.ClusterPassword == "":
		return errors.New("set BALLAST_NATS_CLUSTER_PASSWORD too, since a peer may do all that any role may")
	case c.sharesAPassword():
		return errors.New("give each NATS role, and the cluster, a different password, or one can log in as another")
	case (c.TLSCert == "") != (c.TLSKey == ""):
		return errors.New("set both BALLAST_NATS_TLS_CERT and BALLAST_NATS_TLS_KEY, or neither")
	case c.TLSCert == "" && c.ClientCA != "":
		return errors.New("BALLAST_NATS_CLIENT_CA needs BALLAST_NATS_TLS_CERT")
	}
	if err := checkPort("BALLAST_NATS_ADDR", c.Addr, authenticated, natsconn.Control.PasswordSetting()); err != nil || !clustered {
		return err
	}
	return checkPort("BALLAST_NATS_CLUSTER_ADDR", c.ClusterAddr, c.ClusterPassword != "", "BALLAST_NATS_CLUSTER_PASSWORD")
}

func (c natsServerConfig) sharesAPassword() bool {
	all := append(slices.Collect(maps.Values(c.passwords())), c.ClusterPassword)
	return len(slices.Compact(slices.Sorted(slices.Values(all)))) < len(all)
}

func checkPort(setting, address string, authenticated bool, passwordSetting string) error {
	addr, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return fmt.Errorf("%s: %w", setting, err)
	}
	if authenticated {
		return nil
	}
	return checkExposure(setting, addr, "set "+passwordSetting)
}

// addNATSServer starts a NATS server, which stops after the process's services.
func (p *process) addNATSServer() error {
	config, err := settings.Load[natsServerConfig]()
	if err != nil {
		return err
	}
	if err := config.check(); err != nil {
		return err
	}
	dir, err := p.openDir(filepath.Join(config.DataDir, "nats"))
	if err != nil {
		return err
	}
	server := natsserver.Config{
		Addr: config.Addr, Advertise: config.Advertise, Dir: dir.Path, Name: cmp.Or(config.Name, dir.ID),
		Cluster: natsserver.Cluster{
			Addr: config.ClusterAddr, Routes: config.routes(), Advertise: config.ClusterAdvertise, Password: config.ClusterPassword,
		},
		Passwords: config.passwords(),
		TLS:       natsserver.TLS{Cert: config.TLSCert, Key: config.TLSKey, PeerCA: config.CA, ClientCA: config.ClientCA},
	}
	if p.dryRun {
		p.natsURL = config.Addr
		return server.Check()
	}
	b, err := natsserver.Start(server, p.log)
	if err != nil {
		err = settings.NameInError(err, "BALLAST_NATS_CLUSTER_ADDR", config.ClusterAddr)
		return settings.NameInError(err, "BALLAST_NATS_ADDR", config.Addr)
	}
	p.closers, p.checks = append(p.closers, b.Stop), append(p.checks, b.Ready)
	p.natsURL, p.natsOptions = b.URL(), b.InProcess()
	p.log.Info("serving NATS", "url", b.URL(), "data", dir.Path, "roles", slices.Sorted(maps.Keys(config.passwords())))
	return nil
}
