package grpcfleet

import (
	"context"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/balancer"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/stats"
	"google.golang.org/grpc/status"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
)

// attempt is one try of a call. Each retry, transparent or not, is another.
type attempt struct {
	engine *picker.Balancer
	// A stream may be quiet for hours, even before its header. So it is never an open call, and has no latency.
	stream bool
	began  time.Time

	call    picker.Call
	refusal error // why there is no call
	// foundUnreachable keeps an attempt that waits from counting a failure each time that it is picked for.
	foundUnreachable bool

	// The goroutine that reads from the connection sets these too.
	succeeded, gotStatus atomic.Bool
}

type attemptKey struct{}

func attemptIn(ctx context.Context) *attempt {
	a, _ := ctx.Value(attemptKey{}).(*attempt)
	return a
}

// done is told how the use of a picked connection ended.
func (a *attempt) done(info balancer.DoneInfo) {
	outcome := outcomeOf(info.Err, a.gotStatus.Load())
	switch {
	case !info.BytesSent && outcome != health.Abandoned:
		// The connection was closing, or the call's own credentials or metadata were bad.
		a.call.Withdraw()
	case !a.stream:
		a.call.Done(outcome)
	case outcome == health.Success:
		a.streamAnswered()
	case outcome != health.Abandoned:
		a.engine.Record(a.call.Node(), outcome, 0)
	case !info.BytesReceived && status.Code(info.Err) == codes.DeadlineExceeded:
		// A cancel would not show a hang, as that is how a quiet stream usually ends.
		a.engine.Record(a.call.Node(), outcome, time.Since(a.began))
	}
}

// streamAnswered counts a stream's success without waiting for its end. A failure there counts as well.
func (a *attempt) streamAnswered() {
	if !a.succeeded.Swap(true) {
		a.engine.Record(a.call.Node(), health.Success, 0)
	}
}

// statsHandler follows each attempt from before its pick to its end.
type statsHandler struct{ service *service }

func (h statsHandler) TagRPC(ctx context.Context, _ *stats.RPCTagInfo) context.Context {
	return context.WithValue(ctx, attemptKey{}, &attempt{engine: h.service.engine})
}

func (h statsHandler) HandleRPC(ctx context.Context, event stats.RPCStats) {
	switch event := event.(type) {
	case *stats.Begin:
		// Calls are held here, on the caller's goroutine. A picker can only wake all
		// waiting calls at once, and an interceptor sees neither retries nor the service config's timeout.
		a := attemptIn(ctx)
		a.call, a.refusal = h.service.admit(ctx)
		a.stream, a.began = event.IsClientStream || event.IsServerStream, time.Now()
	case *stats.InHeader:
		if a := attemptIn(ctx); a.stream {
			a.streamAnswered()
		}
	case *stats.InTrailer:
		attemptIn(ctx).gotStatus.Store(true)
	case *stats.End:
		attemptIn(ctx).call.Withdraw() // in case it never came to a pick
	}
}

func (statsHandler) TagConn(ctx context.Context, _ *stats.ConnTagInfo) context.Context { return ctx }
func (statsHandler) HandleConn(context.Context, stats.ConnStats)                       {}
