package fleet_test

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/pkg/balancer"
	"github.com/ballast-lb/ballast/pkg/balancer/fleet"
)

func join(t *testing.T, conn *nats.Conn, nodes ...string) (*balancer.Balancer, *fleet.Member) {
	t.Helper()
	b := balancer.New(nodes, balancer.Config{})
	member, err := fleet.Join(conn, "app", b)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(member.Leave)
	return b, member
}

// pick makes a call that succeeds, and returns its node or else the error's text.
func pick(b *balancer.Balancer) string {
	call, err := b.Pick()
	if err != nil {
		return err.Error()
	}
	defer call.Done(balancer.Success)
	return call.Node()
}

func awaitPick(t *testing.T, b *balancer.Balancer, want string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got := pick(b); got != want {
			return fmt.Errorf("picked %q, want %q", got, want)
		}
		return nil
	})
}

func announce(t *testing.T, conn *nats.Conn, event []byte) {
	t.Helper()
	if err := errors.Join(conn.Publish(events.WeightsSubject("app"), event), conn.Flush()); err != nil {
		t.Fatal(err)
	}
}

func TestAReadMakesUpForAMissedUpdate(t *testing.T) {
	t.Parallel()
	conn := natstest.Start(t).Connect()
	b, _ := join(t, conn, "seed:1")
	storeQuietly(conn, "app", evenWeights("a:1"))
	awaitPick(t, b, "a:1")
	storeQuietly(conn, "app", evenWeights("b:1"))
	awaitPick(t, b, "b:1")
}

func TestAnotherServicesWeightsArePassedOver(t *testing.T) {
	t.Parallel()
	conn := natstest.Start(t).Connect()
	b, _ := join(t, conn, "seed:1")
	announce(t, conn, evenWeights("a:1"))
	// Taken, these would make the second store the one that may empty the nodes.
	announce(t, conn, weightsOf("other", "second", "stranger:1"))
	announce(t, conn, evenWeights())
	awaitPick(t, b, balancer.ErrNoNodes.Error())
}

func TestReportsCarryOnlyCallsSinceJoining(t *testing.T) {
	t.Parallel()
	conn := natstest.Start(t).Connect()
	reports := must(conn.SubscribeSync(events.OutcomesSubject("app")))
	b := balancer.New([]string{"a:1"}, balancer.Config{Timeout: time.Second})
	for range 10 {
		pick(b)
	}
	defer must(fleet.Join(conn, "app", b)).Leave()
	pick(b)

	var got events.Outcomes
	err := events.Decode(must(reports.NextMsg(testenv.Patience)).Data, &got)
	if err != nil || got.Offered != 1 || got.TimeoutMS != 1000 {
		t.Errorf("reported %+v, with error %v; want one call", got, err)
	}
}

func TestLeaveEndsTheLinkAlone(t *testing.T) {
	t.Parallel()
	conn := natstest.Start(t).Connect()
	b, member := join(t, conn)
	announce(t, conn, evenWeights("a:1"))
	awaitPick(t, b, "a:1")

	member.Leave()
	announce(t, conn, evenWeights("b:1"))
	if got := pick(b); got != "a:1" || conn.NumSubscriptions() != 0 {
		t.Errorf("picked %q with %d subscriptions left, want a:1 with none", got, conn.NumSubscriptions())
	}
}

func TestWaitNamesWhatIsInTheWay(t *testing.T) {
	t.Parallel()
	broker := natstest.Start(t)
	_, member := join(t, broker.Connect())
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if err := member.Wait(ended); !errors.Is(err, context.Canceled) || !strings.Contains(err.Error(), "no upstreams") {
		t.Errorf("with NATS up, got %v", err)
	}
	broker.Stop()
	testenv.Eventually(t, func() error {
		if err := member.Wait(ended); !strings.Contains(fmt.Sprint(err), "not connected") {
			return fmt.Errorf("with NATS down, got %w", err)
		}
		return nil
	})
	member.Leave()
	if err := member.Wait(t.Context()); !strings.Contains(fmt.Sprint(err), "has left") {
		t.Errorf("after leaving, got %v", err)
	}
}

func TestWaitEndsWithTheConnection(t *testing.T) {
	t.Parallel()
	conn := natstest.Start(t).Connect()
	_, member := join(t, conn)
	conn.Close()
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	if err := member.Wait(ctx); !errors.Is(err, nats.ErrConnectionClosed) {
		t.Errorf("got %v", err)
	}
}

func TestJoinRefusesWhatCannotWork(t *testing.T) {
	t.Parallel()
	conn, b := natstest.Start(t).Connect(), balancer.New(nil, balancer.Config{})
	for _, id := range []string{"", strings.Repeat(".", 513)} {
		if _, err := fleet.Join(conn, id, b); !strings.Contains(fmt.Sprint(err), "1 to 512 bytes") {
			t.Errorf("an id of %d bytes gave %v", len(id), err)
		}
	}
	conn.Close()
	if _, err := fleet.Join(conn, "app", b); !errors.Is(err, nats.ErrConnectionClosed) {
		t.Errorf("a closed connection gave %v", err)
	}
}

// The permissions are those that docs/weights.md lists.
func TestNeedsOnlyToReportAndToReadWeights(t *testing.T) {
	t.Parallel()
	s := must(server.NewServer(&server.Options{
		Host: "127.0.0.1", Port: server.RANDOM_PORT, JetStream: true, StoreDir: t.TempDir(), NoSigs: true,
		Users: []*server.User{{Username: "ballast"}, {Username: "client", Permissions: &server.Permissions{
			Publish: &server.SubjectPermission{Allow: []string{
				"ballast.outcomes.app", "$JS.API.DIRECT.GET.KV_BALLAST_WEIGHTS.$KV.BALLAST_WEIGHTS.app",
			}},
			Subscribe: &server.SubjectPermission{Allow: []string{"ballast.weights.app", "replies.*"}},
		}}},
	}))
	s.Start()
	t.Cleanup(func() { s.Shutdown(); s.WaitForShutdown() })
	if !s.ReadyForConnections(testenv.Patience) {
		t.Fatal("the broker did not start")
	}
	ballast := must(nats.Connect(s.ClientURL(), nats.UserInfo("ballast", "")))
	defer ballast.Close()
	client := must(nats.Connect(s.ClientURL(), nats.UserInfo("client", ""), nats.CustomInboxPrefix("replies")))
	defer client.Close()
	reports := must(ballast.SubscribeSync(events.OutcomesSubject("app")))
	storeQuietly(ballast, "app", evenWeights("a:1"))

	b, _ := join(t, client)
	awaitPick(t, b, "a:1")
	announce(t, ballast, evenWeights("b:1"))
	awaitPick(t, b, "b:1")
	must(reports.NextMsg(testenv.Patience))
	if err := client.LastError(); err != nil {
		t.Error(err)
	}
}

func TestImportsNoServer(t *testing.T) {
	t.Parallel()
	imports := string(must(exec.CommandContext(t.Context(), testenv.Program(t, "go"), "list", "-deps", ".").Output()))
	if !strings.Contains(imports, "nats-io/nats.go") || strings.Contains(imports, "nats-server") || strings.Contains(imports, "ballast/services") {
		t.Errorf("want the NATS client, and neither its server nor a service, among:\n%s", imports)
	}
}
