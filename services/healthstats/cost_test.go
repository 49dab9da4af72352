//go:build unix

package healthstats_test

import (
	"fmt"
	"runtime"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/services/healthstats"
	"github.com/ballast-lb/ballast/services/internal/record"
)

var threeNodes = []string{"10.0.0.1:8080", "10.0.0.2:8080", "10.0.0.3:8080"}

// startLarge returns once the weights of 10,000 services are stored.
func startLarge(b *testing.B) (*rig, jetstream.JetStream) {
	r := newRig(b)
	services := make([]record.Service, 10_000)
	for i := range services {
		services[i] = service(fmt.Sprint("service-", i), threeNodes...)
	}
	r.commit(services...)
	r.start(healthstats.Config{})
	js, _ := jetstream.New(r.conn)
	testenv.Eventually(b, func() error {
		bucket, err := js.Stream(b.Context(), "KV_"+events.WeightsBucket)
		if err == nil && bucket.CachedInfo().State.Msgs < uint64(len(services)) {
			return fmt.Errorf("%d services have weights", bucket.CachedInfo().State.Msgs)
		}
		return err
	})
	runtime.GC()
	return r, js
}

// measure runs work once a period, and reports the processor time of the whole
// process: health-stats, the broker and the benchmark's clients.
func measure(b *testing.B, r *rig, work func()) {
	used := func() time.Duration {
		var usage syscall.Rusage
		_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	var published atomic.Int64
	if _, err := r.conn.Subscribe(events.WeightsPrefix+"*", func(*nats.Msg) { published.Add(1) }); err != nil {
		b.Fatal(err)
	}
	period := time.NewTicker(health.Period)
	defer period.Stop()
	before := used()
	for b.Loop() {
		work()
		<-period.C
	}
	b.ReportMetric(100*float64(used()-before)/float64(b.Elapsed()), "%core")
	b.ReportMetric(float64(published.Load())/b.Elapsed().Seconds(), "weights/s")
}

func BenchmarkIdle(b *testing.B) {
	r, _ := startLarge(b)
	measure(b, r, func() {})
}

// BenchmarkBusy has 1,000 clients each send a summary a period, all at the same
// moment. Its backlog is the most reports that were still unread a period later.
func BenchmarkBusy(b *testing.B) {
	summary := events.Outcomes{Offered: 30, TimeoutMS: 1000}
	for _, node := range threeNodes {
		summary.Nodes = append(summary.Nodes, events.NodeOutcomes{Upstream: node, Successes: 10, LatencyMS: 20})
	}
	for _, services := range []int{1, 1000} {
		b.Run(fmt.Sprint("services=", services), func(b *testing.B) {
			r, js := startLarge(b)
			outcomes, err := js.Stream(b.Context(), "BALLAST_OUTCOMES")
			if err != nil {
				b.Fatal(err)
			}
			backlog := uint64(0)
			measure(b, r, func() {
				for consumer := range outcomes.ListConsumers(b.Context()).Info() {
					backlog = max(backlog, consumer.NumPending)
				}
				for client := range 1000 {
					data, _ := events.Encode(fmt.Sprint("/client/", client), summary)
					r.publish(fmt.Sprint("service-", client%services), string(data))
				}
			})
			b.ReportMetric(float64(backlog), "backlog")
		})
	}
}
