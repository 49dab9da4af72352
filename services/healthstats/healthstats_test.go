package healthstats_test

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/settings"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/pkg/balancer"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/healthstats"
	"github.com/ballast-lb/ballast/services/internal/jskv"
)

const (
	firstFails = `{"offered":20,"nodes":[{"upstream":"a:1","failures":10},{"upstream":"b:1","successes":10}]}`
	bothServe  = `{"offered":40,"nodes":[{"upstream":"a:1","successes":20},{"upstream":"b:1","successes":20}]}`
)

func TestWeightsFollowCommittedUpstreams(t *testing.T) {
	t.Parallel()
	id := "shop.*> " + strings.Repeat("é", 251) // the longest, and no good as a subject
	r := newRig(t)
	r.commit(service(id, "a:1", "b:1", "a:1"))
	heard := r.subscribe(id)
	r.start(healthstats.Config{})
	r.awaitEven(heard, "a:1", "b:1")

	r.commit(service(id, "b:1", "c:1", "d:1"))
	r.awaitEven(heard, "b:1", "c:1", "d:1")
	r.commit(service(id))
	r.awaitEven(heard)
	r.commit(service(id, "e:1"))
	r.awaitEven(heard, "e:1")

	js, _ := jetstream.New(r.conn)
	bucket, err := js.KeyValue(t.Context(), events.WeightsBucket)
	if err != nil {
		t.Fatal(err)
	}
	entry, err := bucket.Get(t.Context(), events.Token(id))
	if err != nil {
		t.Fatal(err)
	}
	var got events.Weights
	if err := events.Decode(entry.Value(), &got); err != nil || !even(got, "e:1") || got.ServiceID != id || got.Store != r.store().ID() {
		t.Errorf("a KV client reads %s, with error %v", entry.Value(), err)
	}
}

func TestPublishedWeightsAreStaticWeightsTimesHealth(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	heard := r.subscribe("app")
	r.start(healthstats.Config{})
	commit := func(upstreams ...lbr.Upstream) {
		s := service("app", "a:1")
		s.State.Upstreams = upstreams
		r.commit(s)
	}
	at := func(address string, weight int) lbr.Upstream {
		return lbr.Upstream{Address: address, Weight: lbr.NewWeight(weight)}
	}
	await := func(want ...events.NodeWeight) {
		t.Helper()
		testenv.Eventually(t, func() error {
			got, err := heard()
			if err == nil && !slices.EqualFunc(got.Nodes, want, func(a, b events.NodeWeight) bool {
				return a.Upstream == b.Upstream && a.StaticWeight == b.StaticWeight && math.Abs(a.Weight-b.Weight) < 1e-9
			}) {
				return fmt.Errorf("the weights are %+v, want %+v", got.Nodes, want)
			}
			return err
		})
	}
	drained := lbr.Upstream{Address: "d:1", Drained: true}

	commit(at("a:1", 0), at("a:1", 300), at("a:1", 5), at("b:1", 100), at("c:1", 0), drained)
	await(events.NodeWeight{Upstream: "a:1", Weight: 0.75, StaticWeight: 300}, events.NodeWeight{Upstream: "b:1", Weight: 0.25})
	commit(at("a:1", 900), at("b:1", 100))
	await(events.NodeWeight{Upstream: "a:1", Weight: 0.9, StaticWeight: 900}, events.NodeWeight{Upstream: "b:1", Weight: 0.1})
	r.awaitShed(heard, func() { r.publish("app", firstFails) })
	commit(at("c:1", 0), drained)
	await()
}

func TestASickNodeIsShedAndComesBack(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	heard := r.subscribe("app")
	r.start(healthstats.Config{})
	r.commit(service("app", "a:1", "b:1"))
	r.awaitShed(heard, func() { r.publish("app", firstFails) })
	r.awaitEven(func() (events.Weights, error) {
		r.publish("app", bothServe)
		return heard()
	}, "a:1", "b:1")
}

func TestThePolicyDecidesTheWeights(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.commit(service("app", "a:1", "b:1"))
	heard := r.subscribe("app")
	r.start(healthstats.Config{Policy: balancer.Essay})
	// The essay cubes a success rate of a half. The default policy would shed the node.
	const want = 0.125 / 1.125
	testenv.Eventually(t, func() error {
		r.publish("app", `{"nodes":[{"upstream":"a:1","successes":10,"failures":10},{"upstream":"b:1","successes":20}]}`)
		got, err := heard()
		if err == nil && math.Abs(got.Nodes[0].Weight-want) > 1e-6 {
			return fmt.Errorf("the weights are %+v, want %.3f for the first node", got, want)
		}
		return err
	})
}

func TestBadReportsStopNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.commit(service("app", "a:1", "b:1"), service("witness", "a:1", "b:1"))
	r.start(healthstats.Config{})
	for range 20 {
		for _, data := range []string{
			"", "\x00\xff", "[]", strings.Repeat("[", 100_000), strings.Repeat(" ", 2<<20) + firstFails,
			`{"nodes":[{"upstream":"a:1","failures":1000000000}]}`,
			`{"upstream":"stranger:1","outcome":"failure"}`,
		} {
			r.publish("app", data)
		}
		r.publish("unknown", firstFails)
	}
	// Reports are pooled in order, so those above have been by the end of this.
	r.awaitShed(r.stored("witness"), func() { r.publish("witness", firstFails) })

	if got, err := r.stored("app")(); err != nil || !even(got, "a:1", "b:1") {
		t.Errorf("the weights are %+v, with error %v; want them even", got, err)
	}
	if got, err := r.stored("unknown")(); !errors.Is(err, jskv.ErrNotFound) {
		t.Errorf("an unknown service has the weights %+v, with error %v", got, err)
	}
}

func TestAStandbyTakesOver(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.commit(service("app", "a:1", "b:1"))
	// With so long a lease, only a hand-over can let the standby in.
	stopLeader := r.start(healthstats.Config{Lease: time.Hour})
	r.start(healthstats.Config{Lease: time.Hour})
	heard := r.subscribe("app")
	r.awaitShed(heard, func() { r.publish("app", firstFails) })

	stopLeader()
	r.commit(service("app", "b:1", "c:1"))
	r.awaitEven(heard, "b:1", "c:1")
}

func TestWeightsReturnAfterABrokerRestart(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.commit(service("idle", "c:1"), service("app", "a:1", "b:1"))
	r.start(healthstats.Config{})
	r.awaitEven(r.stored("idle"), "c:1")

	r.server.Restart()
	r.awaitEven(r.stored("idle"), "c:1")
	r.awaitShed(r.stored("app"), func() { r.publish("app", firstFails) })
}

func TestWeightsReturnAfterTheBucketIsLost(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.commit(service("idle", "a:1"))
	r.start(healthstats.Config{})
	r.awaitEven(r.stored("idle"), "a:1")

	js, _ := jetstream.New(r.conn)
	if err := js.DeleteKeyValue(t.Context(), events.WeightsBucket); err != nil {
		t.Fatal(err)
	}
	r.awaitEven(r.stored("idle"), "a:1")
}

func TestAnOvertakenLeaderCannotBringBackANode(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.commit(service("app", "new:1"))
	paused, err := r.store().Weights.OpenWriter(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	r.start(healthstats.Config{})
	stored := r.stored("app")
	r.awaitEven(stored, "new:1")

	stale := events.Weights{ServiceID: "app", Nodes: []events.NodeWeight{{Upstream: "old:1", Weight: 1}}}
	if err := paused.Publish(t.Context(), []events.Weights{stale}); !errors.Is(err, jskv.ErrConflict) {
		t.Errorf("the old leader's write gave %v, want a conflict", err)
	}
	if got, err := stored(); err != nil || !even(got, "new:1") {
		t.Errorf("the weights are %+v, with error %v", got, err)
	}
}

func TestPolicySetting(t *testing.T) {
	t.Setenv("BALLAST_POLICY", "essay2019")
	if config, err := settings.Load[healthstats.Config](); err != nil || config.Policy != balancer.Essay2019 {
		t.Errorf("got %v, with error %v", config.Policy, err)
	}
	t.Setenv("BALLAST_POLICY", "fastest")
	_, err := settings.Load[healthstats.Config]()
	if text := fmt.Sprint(err); !strings.Contains(text, "BALLAST_POLICY") || !strings.Contains(text, "adaptive, essay") {
		t.Errorf("got %v, want an error that names the setting and its values", err)
	}
}

func TestWeightsThatHaveNoServiceAreErased(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.commit(service("kept", "a:1"), service("deleted"))
	earlier, err := r.store().Weights.OpenWriter(t.Context())
	if err == nil {
		err = earlier.Publish(t.Context(), []events.Weights{{ServiceID: "kept"}, {ServiceID: "unknown"}})
	}
	if err != nil {
		t.Fatal(err)
	}
	r.start(healthstats.Config{})
	r.awaitEven(r.stored("kept"), "a:1")
	r.awaitEven(r.stored("deleted"))
	if weights, err := r.stored("unknown")(); !errors.Is(err, jskv.ErrNotFound) {
		t.Errorf("got %+v, %v", weights, err)
	}
}
