package e2e

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/ballast-lb/ballast/internal/platform/natsconn"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/balancer"
	"github.com/ballast-lb/ballast/pkg/balancer/fleet"
	"github.com/ballast-lb/ballast/pkg/client"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// startOwnServer runs a NATS server from a configuration file, as a user would.
func startOwnServer(t *testing.T, config string) *process {
	t.Helper()
	addr, path := testenv.FreeAddr(t), filepath.Join(t.TempDir(), "nats.conf")
	if err := os.WriteFile(path, fmt.Appendf(nil, "listen: %q\n%s", addr, config), 0o600); err != nil {
		t.Fatal(err)
	}
	options := mustNATS[*server.Options](t)(server.ProcessConfigFile(path))
	options.NoSigs = true
	s := mustNATS[*server.Server](t)(server.NewServer(options))
	s.Start()
	t.Cleanup(func() { s.Shutdown(); s.WaitForShutdown() })
	testenv.Eventually(t, func() error {
		if !s.ReadyForConnections(testenv.Patience) || s.NumLeafNodes() < len(options.LeafNode.Remotes) {
			return fmt.Errorf("the server on %s has not started, or has not reached its hub", addr)
		}
		return nil
	})
	return &process{t: t, nats: addr}
}

func jetStream(t *testing.T, settings string) string {
	return fmt.Sprintf("jetstream { store_dir: %q, %s }\n", t.TempDir(), settings)
}

// withRoles returns the configuration of docs/security.md.
func withRoles(t *testing.T, jetStreamSettings string) string {
	config := jetStream(t, "sync_interval: always, "+jetStreamSettings) + "max_payload: 16MB\n"
	for _, role := range natsconn.Roles() {
		config += fmt.Sprintf("%s: %q\n", role.PasswordSetting(), passwordOf(role))
	}
	accounts := filepath.Join(testenv.Root(), "internal", "platform", "natsserver", "accounts.conf")
	return config + string(mustNATS[[]byte](t)(os.ReadFile(accounts)))
}

// startHub returns a server with the roles and the domain hub, and a way to start a leaf node for one role.
func startHub(t *testing.T) (hub *process, leaf func(role natsconn.Role, config string) *process) {
	addr := testenv.FreeAddr(t)
	hub = startOwnServer(t, withRoles(t, "domain: hub")+fmt.Sprintf("leafnodes { listen: %q }\n", addr))
	return hub, func(role natsconn.Role, config string) *process {
		remote := &url.URL{Scheme: "nats", User: url.UserPassword(string(role), passwordOf(role)), Host: addr}
		return startOwnServer(t, config+fmt.Sprintf("max_payload: 16MB\nleafnodes { remotes: [{url: %q}] }\n", remote))
	}
}

// isUnready starts a service on the server, and waits until its /readyz gives this cause.
func (p *process) isUnready(verb, cause string, settings ...string) {
	p.t.Helper()
	service := prepare(p.t, verb, append(settings, "BALLAST_NATS_URL=nats://"+p.nats)...)
	service.launch()
	testenv.Eventually(p.t, func() error {
		status, answer, err := service.Try(http.MethodGet, "/readyz", nil)
		if status != http.StatusServiceUnavailable || !strings.Contains(string(answer), cause) {
			return errors.Join(fmt.Errorf("ballast %s answers %d %s, want %q", verb, status, answer, cause), err)
		}
		return nil
	})
	service.stop()
}

func TestEveryRoleWorksBehindALeafNode(t *testing.T) {
	t.Parallel()
	const domain = "BALLAST_NATS_DOMAIN=hub"
	hub, leaf := startHub(t)
	plane := leaf(natsconn.Control, "").join("serve", domain)
	agents := []*process{
		plane,
		leaf(natsconn.Agent, "").join("agent", domain),
		leaf(natsconn.Agent, jetStream(t, "domain: edge")).join("agent", domain),
		hub.join("agent", domain, "BALLAST_NATS_PASSWORD="+passwordOf(natsconn.Agent)),
	}
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	scheduler, web := client.New(leaf(natsconn.Scheduler, "").bus().Conn), api.Service("web")
	old, next := backend.Start(t, "old"), backend.Start(t, "next")
	for _, request := range []lbr.Request{api.Add("add", web, old.Addr, next.Addr), api.Remove("remove", web, old.Addr)} {
		if response, err := scheduler.Apply(ctx, request); err != nil || len(response.Warnings) > 0 {
			t.Fatalf("got %+v, %v", response, err)
		}
	}
	for _, agent := range agents {
		agent.expect("/web", "next")
	}

	// With health-stats stopped, the nodes can come only from the stored weights.
	plane.awaitWeights("web")
	plane.stop()
	member := mustNATS[*fleet.Member](t)(fleet.JoinDomain(leaf(natsconn.Balancer, "").bus().Conn, "hub", "web", balancer.New(nil, balancer.Config{})))
	defer member.Leave()
	if err := member.Wait(ctx); err != nil {
		t.Error(err)
	}
}

func (p *process) awaitWeights(serviceID string) {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		status, answer, err := p.Try(http.MethodGet, "/weights/"+serviceID, nil)
		if status != http.StatusOK || !strings.Contains(string(answer), "127.0.0.1") {
			return errors.Join(fmt.Errorf("the weights are %d %s", status, answer), err)
		}
		return nil
	})
}

func TestReadyzSaysWhyNATSRefuses(t *testing.T) {
	t.Parallel()
	strict := startOwnServer(t, jetStream(t, "sync_interval: always")+`
		accounts { STRICT { jetstream { max_bytes_required: true }, users: [{user: anyone}] } }
		no_auth_user: anyone`)
	for _, verb := range []string{"serve", "ingest", "worker", "health-stats"} {
		strict.isUnready(verb, "the NATS account has max_bytes_required")
	}
	strict.isUnready("agent", "waiting for an ingest or a worker")

	hub, leaf := startHub(t)
	hub.isUnready("ingest", "Authorization Violation", "BALLAST_NATS_PASSWORD=wrong")
	edge := leaf(natsconn.Control, "")
	edge.isUnready("agent", "Behind a leaf node, set BALLAST_NATS_DOMAIN")
	edge.isUnready("agent", `does not answer in the domain "typo"`, "BALLAST_NATS_DOMAIN=typo")
	prepare(t, "agent", "BALLAST_NATS_URL=nats://"+edge.nats, "BALLAST_NATS_DOMAIN=a.b").refuses(`BALLAST_NATS_DOMAIN: "a.b" is not a JetStream domain`)
}

func TestAServerThatDoesNotSyncEachWriteGetsAWarning(t *testing.T) {
	t.Parallel()
	// These are the accounts of docs/operations.md.
	own := startOwnServer(t, jetStream(t, "sync_interval: 2m")+`
		server_name: lazy
		system_account: SYS
		no_auth_user: control
		accounts {
			SYS { exports: [{service: "$SYS.REQ.SERVER.PING.JSZ", accounts: [BALLAST], response_type: stream}] }
			BALLAST {
				jetstream: enabled, users: [{user: control}]
				imports: [{service: {account: SYS, subject: "$SYS.REQ.SERVER.PING.JSZ"}}]
			}
		}`)
	own.join("worker").awaitLog(`set sync_interval: always","component":"worker","servers":["lazy"]`)
}
