// Package natstest gives tests a real NATS server that they can stop and start.
package natstest

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/internal/platform/natsconn"
	"github.com/ballast-lb/ballast/internal/platform/natsserver"
	"github.com/ballast-lb/ballast/internal/testenv"
)

// Server is a broker that keeps its address and its data across restarts.
type Server struct {
	t      testing.TB
	config natsserver.Config
	broker *natsserver.Server
}

// Start runs a broker until the test ends.
func Start(t testing.TB) *Server {
	t.Helper()
	s := &Server{t: t, config: natsserver.Config{Addr: testenv.FreeAddr(t), Dir: t.TempDir()}}
	t.Cleanup(s.Stop)
	s.Restart()
	return s
}

// URL is where clients reach the broker.
func (s *Server) URL() string { return "nats://" + s.config.Addr }

// Connect returns a connection like a service's. It closes when the test ends.
func (s *Server) Connect() *nats.Conn {
	s.t.Helper()
	return connect(s.t, s.URL())
}

func connect(t testing.TB, urls string) *nats.Conn {
	t.Helper()
	conn, err := natsconn.Dial(urls, t.Name(), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	return conn
}

// Name is what the broker is called in a stream's or a consumer's cluster information.
func (s *Server) Name() string { return s.config.Name }

// Stop stops the broker, if it is running.
func (s *Server) Stop() {
	if s.broker != nil {
		s.broker.Stop()
		s.broker = nil
	}
}

// Restart stops the broker, if it is running, and starts it on the same data.
func (s *Server) Restart() {
	s.t.Helper()
	s.Stop()
	var err error
	if s.broker, err = natsserver.Start(s.config, testenv.Log(s.t)); err != nil {
		s.t.Fatal(err)
	}
}

// Wipe restarts the broker with no data.
func (s *Server) Wipe() {
	s.t.Helper()
	s.Stop()
	s.config.Dir = s.t.TempDir()
	s.Restart()
}

// Cluster is three brokers, each of which can be stopped and restarted.
type Cluster struct {
	t       testing.TB
	Servers []*Server
}

// StartCluster runs a cluster until the test ends, and returns once it is ready.
func StartCluster(t testing.TB) *Cluster {
	t.Helper()
	c := &Cluster{t: t}
	routes := []string{testenv.FreeAddr(t), testenv.FreeAddr(t), testenv.FreeAddr(t)}
	for i, addr := range routes {
		s := &Server{t: t, config: natsserver.Config{
			Addr: testenv.FreeAddr(t), Dir: t.TempDir(),
			Name: fmt.Sprint("nats-", i+1), Cluster: natsserver.Cluster{Addr: addr, Routes: routes},
		}}
		t.Cleanup(s.Stop)
		s.Restart()
		c.Servers = append(c.Servers, s)
	}
	c.AwaitReady()
	return c
}

// AwaitReady waits until there is a leader, and each running broker has caught up with it.
func (c *Cluster) AwaitReady() {
	c.t.Helper()
	for _, s := range c.Servers {
		if s.broker != nil {
			testenv.Eventually(c.t, s.broker.Ready)
		}
	}
}

// URL lists every broker, as BALLAST_NATS_URL does.
func (c *Cluster) URL() string {
	var urls []string
	for _, s := range c.Servers {
		urls = append(urls, s.URL())
	}
	return strings.Join(urls, ",")
}

// Connect returns a connection like a service's, to any broker. It closes when the test ends.
func (c *Cluster) Connect() *nats.Conn {
	c.t.Helper()
	return connect(c.t, c.URL())
}
