// Package natsserver runs a NATS server inside the process, with the settings that
// Ballast's guarantees need.
package natsserver

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/internal/request/limit"
)

const (
	// maxConsumers is raised from 1,000 a stream. Each agent has one on the state, which
	// lasts a minute beyond a lost connection, and the worker must still get its own.
	maxConsumers = 20_000
	// startTimeout is generous, because the server reads its whole store first.
	startTimeout = 5 * time.Minute
	// handshakeSeconds is raised from 2, which is too short when all agents reconnect at once.
	handshakeSeconds = 10
)

// Config says where a server listens and keeps its data.
type Config struct {
	// Addr is a host:port. Port 0 picks a free one.
	Addr string
	// Advertise is where clients are told to find the server, if not at Addr.
	Advertise string
	Dir       string
	// Name must differ between the servers of a cluster, and last as long as Dir.
	Name      string
	Cluster   Cluster
	Passwords Passwords
	TLS       TLS
}

func (c Config) options(ownerPassword string) (*server.Options, error) {
	host, port, err := splitAddr(c.Addr)
	if err != nil {
		return nil, err
	}
	options := &server.Options{
		ServerName: c.Name, Host: host, Port: port,
		JetStream: true, StoreDir: c.Dir,
		JetStreamLimits: server.JSLimitOpts{DefaultMaxConsumers: maxConsumers},
		// An acknowledged write must survive a power failure.
		SyncAlways:  true,
		MaxPayload:  limit.PayloadBytes,
		NoSigs:      true,
		AuthTimeout: handshakeSeconds, TLSTimeout: handshakeSeconds,
		// By default the server keeps a record of its last 10,000 connections, at over 1 KB each.
		MaxClosedClients: 100,
	}
	if c.Advertise == Unadvertised {
		options.Cluster.NoAdvertise = true
	} else {
		options.ClientAdvertise = c.Advertise
	}
	if err := c.Cluster.apply(options); err != nil {
		return nil, err
	}
	if err := c.TLS.apply(options); err != nil {
		return nil, err
	}
	return options, c.Passwords.apply(options, ownerPassword)
}

// Check returns why a server could not use these settings. It starts nothing.
func (c Config) Check() error {
	_, err := c.options(rand.Text())
	return err
}

// Server is a running NATS server.
type Server struct {
	server        *server.Server
	ownerPassword string
}

// Start returns once the server takes connections.
func Start(config Config, log *slog.Logger) (*Server, error) {
	ownerPassword := rand.Text()
	options, err := config.options(ownerPassword)
	if err != nil {
		return nil, err
	}
	s, err := server.NewServer(options)
	if err != nil {
		return nil, fmt.Errorf("start NATS: %w", err)
	}
	logger := newLogger(log)
	s.SetLogger(logger, false, false)
	s.Start()
	for deadline := time.Now().Add(startTimeout); !s.ReadyForConnections(50 * time.Millisecond); {
		err := logger.fatal()
		if err == nil && time.Now().After(deadline) {
			err = errors.New("it did not become ready")
		}
		if err != nil {
			s.Shutdown()
			return nil, fmt.Errorf("start NATS: %w", err)
		}
	}
	return &Server{server: s, ownerPassword: ownerPassword}, nil
}

func splitAddr(addr string) (host string, port int, err error) {
	host, text, err := net.SplitHostPort(addr)
	if err == nil {
		port, err = strconv.Atoi(text)
	}
	if err != nil || port < 0 || port > 65535 {
		return "", 0, fmt.Errorf("%q is not a host:port", addr)
	}
	if port == 0 {
		port = server.RANDOM_PORT
	}
	return host, port, nil
}

// URL is where clients reach the server.
func (s *Server) URL() string { return s.server.ClientURL() }

// Ready returns nil while JetStream has a leader and this server has caught up with it.
func (s *Server) Ready() error {
	// A leader takes up to 20 s to see for itself that it is alone.
	if s.server.JetStreamIsClustered() && s.server.NumRemotes() == 0 {
		return errors.New("NATS has no leader: this server reaches none of its peers")
	}
	if status := s.server.Healthz(nil); status.Error != "" {
		return fmt.Errorf("NATS has no leader, or this server is behind: %s", status.Error)
	}
	return nil
}

// InProcess makes a client in this process connect with no socket, and with every permission. It needs no URL.
func (s *Server) InProcess() []nats.Option {
	return []nats.Option{nats.InProcessServer(s.server), nats.UserInfo(owner, s.ownerPassword)}
}

// Stop returns once the server's files are closed.
func (s *Server) Stop() {
	s.server.Shutdown()
	s.server.WaitForShutdown()
}
