package natstest

import (
	"fmt"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/internal/platform/natsserver"
	"github.com/ballast-lb/ballast/internal/testenv"
)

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
