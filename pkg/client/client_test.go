package client_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/pkg/client"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	t.Cleanup(cancel)
	return ctx
}

func errorOf[T any](_ T, err error) error { return err }

func TestEachErrorCanBeMatchedAndNamesItsCause(t *testing.T) {
	t.Parallel()
	conn, stop := startBallast()
	defer stop()
	c, ctx := client.New(conn), patient(t)
	must(c.Apply(ctx, api.Add("taken", orders, "127.0.0.1:1")))
	withOption := func(value any) lbr.Request {
		return lbr.Request{ID: "r", Service: lbr.Service{Options: lbr.Options{"x": value}}}
	}

	for _, test := range []struct {
		got, want error
		cause     string
	}{
		{errorOf(c.Status(ctx, "other")), client.ErrNotFound, `no request "other"`},
		{errorOf(c.Wait(ctx, "other")), client.ErrNotFound, `no request "other"`},
		{errorOf(c.State(ctx, "other")), client.ErrNotFound, `no service "other"`},
		{errorOf(c.Submit(ctx, api.Add("taken", orders, "127.0.0.1:2"))), client.ErrIDReused, "different parameters"},
		{errorOf(c.Apply(ctx, api.Add("taken", orders, "127.0.0.1:2"))), client.ErrIDReused, "different parameters"},
		{errorOf(c.Apply(ctx, lbr.Request{})), client.ErrUnreadable, "loadBalancerRequestId is empty"},
		{errorOf(c.Apply(ctx, withOption(make(chan int)))), client.ErrUnreadable, "chan int"},
		{errorOf(c.Apply(ctx, withOption(strings.Repeat("x", 5<<20)))), client.ErrUnreadable, "over the limit"},
		{errorOf(c.Status(ctx, strings.Repeat("x", 17<<20))), client.ErrUnreadable, "maximum payload"},
		{errorOf(c.Cancel(ctx, "a/b")), client.ErrUnreadable, "no slash"},
		{errorOf(c.Watch(ctx, strings.Repeat("x", 5000))), client.ErrUnreadable, "1 to 512 bytes"},
	} {
		if !errors.Is(test.got, test.want) || !strings.Contains(test.got.Error(), test.cause) {
			t.Errorf("got %v, want %v with %q", test.got, test.want, test.cause)
		}
	}
}

func TestOnlySuccessIsNoError(t *testing.T) {
	t.Parallel()
	conn, stop := startBallast()
	defer stop()
	c, ctx := client.New(conn), patient(t)
	must(c.Cancel(ctx, "canceled"))
	duplicate := api.Add("failed", api.Service("other"), "127.0.0.1:1")
	duplicate.NoDuplicateUpstreams = true
	must(c.Apply(ctx, api.Add("first", orders, "127.0.0.1:1")))

	for state, request := range map[lbr.State]lbr.Request{
		lbr.Canceled: api.Add("canceled", orders),
		lbr.Failed:   duplicate,
		lbr.Invalid:  api.Add("invalid", lbr.Service{ID: "lost", BasePath: "/", Groups: []string{"unknown"}}),
	} {
		response, err := c.Apply(ctx, request)
		for _, err := range []error{err, errorOf(c.Wait(ctx, request.ID))} {
			if ended, ok := errors.AsType[*client.UnsuccessfulError](err); !ok || ended.Response.State != state || response.State != state {
				t.Errorf("got %s and %v, want %s", response.State, err, state)
			}
		}
		if response, err := c.Submit(ctx, request); err != nil || response.State != state {
			t.Errorf("a repeat gave %s and %v, want %s", response.State, err, state)
		}
	}
}

// standIn answers calls as ingest would, to fail in ways and at moments that a test chooses.
func standIn(t *testing.T, answer func(call int64) *nats.Msg) (*client.Client, *nats.Conn) {
	t.Parallel()
	server := natstest.Start(t)
	conn, calls := server.Connect(), new(atomic.Int64)
	must(conn.Subscribe("ballast.calls.*", func(msg *nats.Msg) {
		if reply := answer(calls.Add(1)); reply != nil {
			_ = msg.RespondMsg(reply)
		}
	}))
	must(0, conn.Flush())
	callers := server.Connect()
	return client.New(callers), callers
}

func status(id string, state lbr.State, warnings ...string) *nats.Msg {
	data := must(events.Encode("/test", events.Status{Response: lbr.Response{RequestID: id, State: state, Warnings: warnings}}))
	subject := events.StatusSubject("orders")
	return &nats.Msg{Subject: subject, Data: data, Header: nats.Header{events.StatusSubjectHeader: {subject}}}
}

func storeAway() *nats.Msg {
	return &nats.Msg{Header: nats.Header{micro.ErrorCodeHeader: {"504"}, micro.ErrorHeader: {"the store is away"}}}
}

func TestApplyOutlastsLostAnswersAndAMissedEvent(t *testing.T) {
	answers := []*nats.Msg{storeAway(), nil, status("r", lbr.Waiting, "removals ignored"), status("r", lbr.Waiting), storeAway(), status("r", lbr.Success)}
	c, _ := standIn(t, func(call int64) *nats.Msg { return answers[call-1] })
	if response, err := c.Apply(patient(t), api.Add("r", orders)); err != nil || fmt.Sprint(response.Warnings) != "[removals ignored]" {
		t.Errorf("got %+v and %v", response, err)
	}
}

func TestWaitEndsOnItsOwnRequestsEventAndLeavesNoSubscription(t *testing.T) {
	subscribed := make(chan struct{})
	c, conn := standIn(t, func(call int64) *nats.Msg {
		if call == 2 {
			close(subscribed)
		}
		return status("r", lbr.Waiting)
	})
	go func() {
		<-subscribed
		for _, event := range []*nats.Msg{status("other", lbr.Failed), {Subject: events.StatusSubject("orders")}, status("r", lbr.Success)} {
			_ = conn.PublishMsg(event)
		}
	}()
	if _, err := c.Wait(patient(t), "r"); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, func() error {
		if count := conn.NumSubscriptions(); count != 1 {
			return fmt.Errorf("there are %d subscriptions, where only the inbox should be", count)
		}
		return nil
	})
}

func TestAWaitThatIsGivenUpTellsOfTheOutage(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	c, _ := standIn(t, func(call int64) *nats.Msg {
		switch call {
		case 1:
			return status("r", lbr.Waiting)
		case 3:
			cancel()
		}
		return storeAway()
	})
	response, err := c.Wait(ctx, "r")
	if response.State != lbr.Waiting || !errors.Is(err, context.Canceled) || !errors.Is(err, client.ErrUnavailable) {
		t.Errorf("got %s and %v", response.State, err)
	}
}

func TestAClosedConnectionEndsEveryWait(t *testing.T) {
	subscribed := make(chan struct{})
	c, conn := standIn(t, func(call int64) *nats.Msg {
		if call == 2 {
			close(subscribed)
		}
		return status("r", lbr.Waiting)
	})
	changes := must(c.Watch(t.Context(), "orders"))
	go func() {
		<-subscribed
		conn.Close()
	}()
	if _, err := c.Wait(patient(t), "r"); !errors.Is(err, nats.ErrConnectionClosed) || errors.Is(err, client.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
	select {
	case <-changes:
	case <-time.After(testenv.Patience):
		t.Error("the watch goes on")
	}
}

func TestWithNoOneToAnswerACallIsUnavailableAndIsNotKept(t *testing.T) {
	t.Parallel()
	server := natstest.Start(t)
	conn := must(nats.Connect(server.URL(), nats.MaxReconnects(-1)))
	defer conn.Close()
	c := client.New(conn)
	if _, err := c.Status(t.Context(), "r"); !errors.Is(err, client.ErrUnavailable) {
		t.Errorf("with no ingest, got %v", err)
	}

	lost := conn.StatusChanged(nats.RECONNECTING)
	server.Stop()
	<-lost
	_, err := c.Submit(t.Context(), api.Add("r", orders))
	if kept, _ := conn.Buffered(); !errors.Is(err, client.ErrUnavailable) || kept > 0 {
		t.Errorf("with no NATS, got %v and kept %d bytes", err, kept)
	}
}
