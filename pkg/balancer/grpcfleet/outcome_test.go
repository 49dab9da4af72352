package grpcfleet_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/status"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/internal/testenv/grpctest"
)

func TestASickNodeIsShedByAClientThatNeverCalledItAndComesBack(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	// Calls move only to nodes with room. Beside this delay, a busy machine's pauses do not look like a queue.
	for range 3 {
		r.serve("sound").SetDelay(300 * time.Millisecond)
	}
	sick := r.serve("sick")
	sick.SetCode(codes.Unavailable)
	backend.Repeat(t, 16, r.dial().Call)
	r.awaitShed(sick.Addr)

	// Any call may be a probe. But a client that had to find out for itself would call each of the four nodes in turn.
	const clients = 12
	var (
		newcomer *grpctest.Client
		calling  sync.WaitGroup
		spared   atomic.Int32
	)
	for range clients {
		c := r.dial(grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
		newcomer = c
		calling.Go(func() {
			for range 4 {
				if _, err := c.Call(t.Context()); err != nil {
					return
				}
			}
			spared.Add(1)
		})
	}
	calling.Wait()
	if spared.Load() < clients*2/3 {
		t.Errorf("only %d of %d new clients never called the sick node, at %+v", spared.Load(), clients, r.latestWeights())
	}

	sick.SetDelay(300 * time.Millisecond)
	sick.SetCode(codes.OK)
	r.awaitBack(sick.Addr)
	awaitAnswer(t, newcomer, "sick")
}

type badCredentials struct{}

func (badCredentials) RequireTransportSecurity() bool { return false }
func (badCredentials) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return nil, status.Error(codes.Unavailable, "no token")
}

func TestACallersOwnErrorsAreNotTheNodes(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	node := r.serve("a", grpc.MaxRecvMsgSize(1000))
	c := r.dial()
	sized := func(bytes int) *testpb.SimpleRequest {
		return &testpb.SimpleRequest{Payload: &testpb.Payload{Body: make([]byte, bytes)}}
	}
	reply := &testpb.SimpleResponse{}
	invoke := func(request, reply any, options ...grpc.CallOption) error {
		return c.Conn.Invoke(t.Context(), grpctest.Path+"UnaryCall", request, reply, options...)
	}
	_, notFound := c.CallFor(t.Context(), codes.NotFound)
	for text, err := range map[string]error{
		"NotFound":             notFound,
		"send message larger":  invoke(sized(100), reply, grpc.MaxCallSendMsgSize(10)),
		"larger than max (104": invoke(sized(100), reply, grpc.MaxCallRecvMsgSize(10)),
		"vs. 1000":             invoke(sized(2000), reply),
		"marshaling":           invoke("no message", reply),
		"unmarshal":            invoke(sized(1), "no message"),
		"no token":             invoke(sized(1), reply, grpc.PerRPCCredentials(badCredentials{})),
	} {
		if !strings.Contains(fmt.Sprint(err), text) {
			t.Errorf("got %v, want %q in it", err, text)
		}
	}
	_, _ = c.CallFor(t.Context(), codes.Internal)
	_, _ = c.CallFor(t.Context(), codes.ResourceExhausted)
	spread(t, c, 1)
	got := r.awaitCounts(node.Addr, func(n events.NodeOutcomes) bool { return n.Successes > 0 })
	if got.Failures != 2 || got.Timeouts != 0 || got.Ignored != 6 || got.LatencyMS == 0 {
		t.Errorf("reported %+v, want 2 failures, 6 ignored and a latency", got)
	}
}

func TestOnlyALongWaitIsTheNodesFault(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	node := r.serve("a")
	c := r.dial()
	callWithin := func(wait time.Duration) {
		ctx, cancel := context.WithTimeout(t.Context(), wait)
		defer cancel()
		if _, err := c.Call(ctx); status.Code(err) != codes.DeadlineExceeded {
			t.Fatalf("got %v", err)
		}
	}
	const usual = time.Second
	node.SetDelay(usual)
	spread(t, c, 1)
	node.SetDelay(time.Hour)
	callWithin(usual / 5)
	if got := r.awaitCounts(node.Addr, func(n events.NodeOutcomes) bool { return n.Ignored+n.Timeouts > 0 }); got.Timeouts > 0 {
		t.Errorf("a short deadline was reported as %+v", got)
	}
	// The node's latency is as reported, which on a busy machine is above its delay.
	base := r.awaitCounts(node.Addr, func(n events.NodeOutcomes) bool { return n.Successes == 1 }).LatencyMS
	callWithin(time.Duration(2.5*base) * time.Millisecond)
	r.awaitCounts(node.Addr, func(n events.NodeOutcomes) bool { return n.Timeouts == 1 })
}

func TestAStreamIsNeitherLatencyNorAnOpenCall(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	node := r.serve("a")
	c := r.dial()
	open := c.OpenStream(t)
	r.awaitCounts(node.Addr, func(n events.NodeOutcomes) bool { return n.Successes == 1 })

	// These never get a header. Unary calls would be reported as stalled within this time.
	quiet, cancel := context.WithCancel(t.Context())
	stub := testpb.NewTestServiceClient(c.Conn)
	must(stub.FullDuplexCall(quiet))
	must(stub.FullDuplexCall(quiet))
	late, cancelLate := context.WithTimeout(t.Context(), 3500*time.Millisecond)
	defer cancelLate()
	if _, err := must(stub.FullDuplexCall(late)).Recv(); status.Code(err) != codes.DeadlineExceeded {
		t.Fatalf("got %v", err)
	}
	cancel()
	must(open.Finish())
	_, _ = c.OpenStream(t).FinishWith(codes.Internal)
	_, _ = c.OpenStream(t).FinishWith(codes.NotFound)

	got := r.awaitCounts(node.Addr, func(n events.NodeOutcomes) bool { return n.Ignored > 0 })
	if want := (events.NodeOutcomes{Successes: 3, Failures: 2, Ignored: 1}); got != want {
		t.Errorf("reported %+v, want %+v", got, want)
	}
}

func TestANodeThatFailsStreamsIsShedAndComesBack(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.serve("sound")
	healed := make(chan struct{})
	sick := r.serve("sick", grpc.StreamInterceptor(func(service any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
		select {
		case <-healed:
			return handle(service, stream)
		default:
			return errors.Join(stream.SendHeader(nil), errors.New("broken"))
		}
	}))
	stub := testpb.NewTestServiceClient(r.dial().Conn)
	backend.Repeat(t, 2, func(ctx context.Context) (string, error) {
		stream, err := stub.FullDuplexCall(ctx)
		if err == nil {
			_ = stream.CloseSend()
			_, err = stream.Recv()
		}
		return "", err
	})
	r.awaitWeights(func(w events.Weights) bool {
		n := nodeIn(w, sick.Addr)
		return n.State == events.NodeFailing && n.Weight < 0.1
	})
	close(healed)
	r.awaitBack(sick.Addr)
}

func TestOverloadHoldsCallsBack(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	node := r.serve("a")
	c := r.dial(serviceConfig(`"timeout": "0.3s"`))
	patient := r.dial()
	spread(t, patient, 1)
	node.SetDelay(time.Hour)
	alarm := r.latestWeights()
	alarm.HarmMS, alarm.LatencyMS = 60_000, 1
	burst := func(c *grpctest.Client) error {
		must(0, r.conn.Publish(events.WeightsSubject("orders"), must(events.Encode("/test", alarm))))
		var calls sync.WaitGroup
		errs := make([]error, 8)
		for i := range errs {
			calls.Go(func() { _, errs[i] = c.Call(t.Context()) })
		}
		calls.Wait()
		return errors.Join(errs...)
	}
	testenv.Eventually(t, func() error {
		if err := burst(c); !strings.Contains(fmt.Sprint(err), "DeadlineExceeded desc = balancer: the service is overloaded") {
			return fmt.Errorf("no call was held until its timeout: %w", err)
		}
		return nil
	})
	node.SetDelay(0)
	if err := burst(patient); err != nil {
		t.Errorf("held calls were not sent: %v", err)
	}
	testenv.Eventually(t, func() error {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.held == 0 {
			return errors.New("no held call was reported")
		}
		return nil
	})
}
