package e2e

import (
	"context"
	"errors"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/internal/platform/natsconn"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/client"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func TestTheClientNeedsOnlyASchedulersPermissions(t *testing.T) {
	t.Parallel()
	serve, web, node := start(t, "serve", rolePasswords()...), api.Service("web.v2"), backend.Start(t, "node")
	c := client.New(logIn(t, serve.nats, natsconn.Scheduler))
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()

	changes, err := c.Watch(ctx, web.ID)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := c.Apply(ctx, api.Add("r", web, node.Addr)); err != nil {
		t.Fatal(err)
	}
	serve.expect("/web.v2", "node")
	var heard lbr.Response
	for heard = range changes {
		if heard.State.Final() {
			break
		}
	}
	api.Check(t, heard, lbr.Success)
	if state, err := c.State(ctx, web.ID); err != nil || len(state.Upstreams) != 1 {
		t.Errorf("the state is %+v (%v)", state, err)
	}
	if response, err := c.Cancel(ctx, "r"); err != nil || response.State != lbr.Success {
		t.Errorf("a late cancel gave %+v (%v)", response, err)
	}

	if _, err := client.New(logIn(t, serve.nats, natsconn.Balancer)).Status(ctx, "r"); !errors.Is(err, nats.ErrPermissionViolation) {
		t.Errorf("a balancer's call gave %v", err)
	}
}

func TestTheClientWaitsThroughABrokersCrash(t *testing.T) {
	t.Parallel()
	plane, web := startControlPlane(t, "BALLAST_WORKER_ID=only"), api.Service("web")
	agent, old, next := plane.agent("lb"), backend.Start(t, "old"), backend.Start(t, "next")
	conn, err := nats.Connect(plane.broker.nats, nats.MaxReconnects(-1))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	c := client.New(conn)
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()

	// The open call keeps the removal from ending until the broker has gone.
	plane.Succeeds(api.Add("first", web, old.Addr))
	held := old.Hold(t, agent.url("/web"))
	ended := make(chan error)
	apply := func(request lbr.Request) {
		_, err := c.Apply(ctx, request)
		ended <- err
	}
	go apply(lbr.Request{ID: "deploy", Service: web, ReplaceUpstreams: api.Upstreams(next.Addr)})
	agent.comesTo("/web", "next")

	plane.broker.kill()
	go apply(api.Add("meanwhile", api.Service("other"), next.Addr))
	if err := held.Finish(); err != nil {
		t.Error(err)
	}
	plane.broker.start()
	if err := errors.Join(<-ended, <-ended); err != nil {
		t.Fatal(err)
	}
	agent.expect("/web", "next")
	agent.expect("/other", "next")
}
