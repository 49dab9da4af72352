package healthstats_test

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/healthstats"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// rig is a broker, with the test in the parts of the worker and the clients.
type rig struct {
	t      testing.TB
	server *natstest.Server
	conn   *nats.Conn
}

func newRig(t testing.TB) *rig {
	server := natstest.Start(t)
	return &rig{t: t, server: server, conn: server.Connect()}
}

// start runs a health-stats, and returns once it leads or stands by.
func (r *rig) start(config healthstats.Config) (stop func()) {
	r.t.Helper()
	h, err := healthstats.New(config, r.server.Connect(), testenv.Log(r.t))
	if err != nil {
		r.t.Fatal(err)
	}
	stop = testenv.Run(r.t, h.Run)
	testenv.Eventually(r.t, h.Ready)
	return stop
}

func (r *rig) store() (s *store.Store) {
	r.t.Helper()
	testenv.Eventually(r.t, func() (err error) {
		s, err = store.Open(r.t.Context(), store.Options{Conn: r.conn, Service: "test", Log: testenv.Log(r.t)})
		return err
	})
	return s
}

// service returns a service's record. With no node it is that of a deleted service.
func service(id string, nodes ...string) record.Service {
	s := record.Service{ID: id, Generation: 1}
	if len(nodes) > 0 {
		s.State = &events.Desired{}
	}
	for _, node := range nodes {
		s.State.Upstreams = append(s.State.Upstreams, lbr.Upstream{Address: node})
	}
	return s
}

func (r *rig) commit(services ...record.Service) {
	r.t.Helper()
	ledger, _, err := r.store().State.OpenWriter(r.t.Context())
	if err != nil {
		r.t.Fatal(err)
	}
	for batch := range slices.Chunk(services, 1000) {
		if err := ledger.Commit(r.t.Context(), record.Commit{Services: batch}); err != nil {
			r.t.Fatal(err)
		}
	}
}

func (r *rig) publish(serviceID, data string) {
	r.t.Helper()
	if err := r.conn.Publish(events.OutcomesSubject(serviceID), []byte(data)); err != nil {
		r.t.Fatal(err)
	}
}

// subscribe is a plain subscriber, which knows only JSON. It gives the last weights that it heard.
func (r *rig) subscribe(serviceID string) (latest func() (events.Weights, error)) {
	r.t.Helper()
	var heard atomic.Pointer[[]byte]
	heard.Store(new([]byte("nothing was heard")))
	_, err := r.conn.Subscribe(events.WeightsSubject(serviceID), func(msg *nats.Msg) { heard.Store(&msg.Data) })
	if err == nil {
		err = r.conn.Flush()
	}
	if err != nil {
		r.t.Fatal(err)
	}
	return func() (events.Weights, error) {
		var event struct{ Data events.Weights }
		data := *heard.Load()
		if err := json.Unmarshal(data, &event); err != nil {
			return events.Weights{}, fmt.Errorf("%s: %w", data, err)
		}
		return event.Data, nil
	}
}

// stored reads the bucket as a late joiner would.
func (r *rig) stored(serviceID string) func() (events.Weights, error) {
	s := r.store()
	return func() (events.Weights, error) { return s.Weights.Get(r.t.Context(), serviceID) }
}

// awaitEven waits for equal weights on exactly these nodes.
func (r *rig) awaitEven(read func() (events.Weights, error), nodes ...string) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		got, err := read()
		if err == nil && !even(got, nodes...) {
			return fmt.Errorf("the weights are %+v, want even ones for %v", got, nodes)
		}
		return err
	})
}

func even(weights events.Weights, nodes ...string) bool {
	return weights.Nodes != nil && slices.EqualFunc(weights.Nodes, nodes, func(got events.NodeWeight, want string) bool {
		return got.Upstream == want && math.Abs(got.Weight*float64(len(nodes))-1) < 0.05
	})
}

// awaitShed keeps reporting until the first node has lost its share.
func (r *rig) awaitShed(read func() (events.Weights, error), report func()) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		report()
		got, err := read()
		if err == nil && (len(got.Nodes) == 0 || got.Nodes[0].Weight > 0.01) {
			return fmt.Errorf("the weights are %+v, want next to none for the first node", got)
		}
		return err
	})
}
