package e2e

import (
	"bufio"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func TestSubmissionsKeepTheirOrderThroughTwoIngests(t *testing.T) {
	t.Parallel()
	const count = 200
	plane := startControlPlane(t)
	plane.agent("lb")
	second, bus := plane.broker.join("ingest"), plane.broker.bus()
	s := scheduler{service: api.Service("web")}
	for n := range count {
		body := api.JSON(s.request(n))
		if n%2 == 0 {
			body, _ = events.Encode("/test", events.Submit{Request: s.request(n)})
		}
		bus.submit(body)
	}
	bus.await(s.request(count / 4).ID)
	second.kill()
	for n := range count {
		api.Check(t, bus.await(s.request(n).ID), lbr.Success)
	}
	if got := plane.State("web").Upstreams; len(got) != 1 || got[0].RequestID != s.request(count-1).ID {
		t.Errorf("the upstreams are %+v", got)
	}
}

func TestASubmissionIsKeptWhileIngestIsDown(t *testing.T) {
	t.Parallel()
	plane := startControlPlane(t)
	plane.agent("lb")
	plane.stop()
	bus := plane.broker.bus()
	statuses, err := bus.SubscribeSync("ballast.requests.status.web=2Ev2")
	if err != nil {
		t.Fatal(err)
	}
	if _, err := bus.Request("ballast.requests.submit", api.JSON(api.Add("kept", api.Service("web.v2"), "127.0.0.1:9")), testenv.Patience); err != nil {
		t.Fatal(err)
	}
	plane.start()
	api.Check(t, bus.await("kept"), lbr.Success)
	if _, err := statuses.NextMsg(testenv.Patience); err != nil {
		t.Errorf("no status came on the service's escaped subject: %v", err)
	}
}

func TestABadSubmissionIsRejectedAndBlocksNothing(t *testing.T) {
	t.Parallel()
	serve := start(t, "serve")
	bus := serve.bus()
	rejections, err := bus.SubscribeSync("ballast.requests.rejected")
	if err != nil {
		t.Fatal(err)
	}
	good := api.Add("good", api.Service("web"), "127.0.0.1:9")
	for _, body := range [][]byte{
		[]byte("{\n oops"), nil, []byte(`{"no":"id"}`), make([]byte, 5<<20),
		api.JSON(api.Add("broken", api.Service("web"), "no address")),
		api.JSON(good),
		api.JSON(api.Add("good", api.Service("web"), "127.0.0.1:10")),
	} {
		bus.submit(body)
	}
	for i, want := range []string{"line 2, column 2", "the body is empty", "no loadBalancerRequestId", "over the limit", "already enqueued with different parameters"} {
		var rejection events.Rejection
		msg, err := rejections.NextMsg(testenv.Patience)
		if err == nil {
			err = events.Decode(msg.Data, &rejection)
		}
		if err != nil || !strings.Contains(rejection.Reason, want) || rejection.Sequence <= uint64(i) {
			t.Errorf("got %+v (%v), want %q", rejection, err, want)
		}
	}
	api.Check(t, bus.await("broken"), lbr.Invalid, "addUpstreams[0]")
	api.Check(t, bus.await("good"), lbr.Success)

	// A repeat is answered with the final status again, for a publisher that missed it.
	later := serve.bus()
	later.submit(api.JSON(good))
	api.Check(t, later.await("good"), lbr.Success)
}

// greetAsOldServer speaks just enough of the NATS protocol to tell its version.
func greetAsOldServer(conn net.Conn) {
	defer conn.Close()
	fmt.Fprint(conn, `INFO {"server_id":"old","version":"2.9.10","proto":1,"headers":true,"max_payload":1048576,"jetstream":true}`+"\r\n")
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		if lines.Text() == "PING" {
			fmt.Fprint(conn, "PONG\r\n")
		}
	}
}

func TestAnOldNATSServerIsRefused(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", testenv.FreeAddr(t))
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go greetAsOldServer(conn)
		}
	}()
	for _, verb := range []string{"serve", "ingest", "worker", "agent", "health-stats"} {
		prepare(t, verb, "BALLAST_NATS_URL="+listener.Addr().String()).refuses("version 2.9.10", "needs 2.12.0 or later", "atomically")
	}
}
