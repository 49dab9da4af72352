package fleet

import (
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
)

func message(t *testing.T, stored time.Time, weights events.Weights) *nats.Msg {
	t.Helper()
	data, err := events.Encode("/test", weights)
	if err != nil {
		t.Fatal(err)
	}
	return &nats.Msg{Data: data, Header: nats.Header{nats.JSTimeStamp: {stored.Format(time.RFC3339Nano)}}}
}

func TestWhatChangesTheNodes(t *testing.T) {
	w := &watcher{balancer: picker.New(health.NodesAt("seed"), picker.Config{Clock: stoppedClock{}}), informed: make(chan struct{})}
	start := time.Now()
	says := func(second int, store string, nodes ...string) *nats.Msg {
		weights := events.Weights{Store: store}
		for _, node := range nodes {
			weights.Nodes = append(weights.Nodes, events.NodeWeight{Upstream: node, Weight: 1})
		}
		return message(t, start.Add(time.Duration(second)*time.Second), weights)
	}
	const none = ""
	for _, step := range []struct {
		name string
		take func(*nats.Msg)
		msg  *nats.Msg
		want string
	}{
		{"no node, from a store that never named one", w.takeUpdate, says(0, "first"), "seed"},
		{"not found", w.takeAnswer, &nats.Msg{Header: nats.Header{"Status": {"404"}}}, "seed"},
		{"a stored node", w.takeAnswer, says(1, "first", "a"), "a"},
		{"an update", w.takeUpdate, says(3, "first", "b"), "b"},
		{"a lagging replica", w.takeAnswer, says(2, "first", "a"), "b"},
		{"an update from a broker whose clock is behind", w.takeUpdate, says(-9, "first", "c"), "c"},
		{"noise", w.takeUpdate, &nats.Msg{Data: []byte("{}")}, "c"},
		{"no store", w.takeUpdate, says(4, "", "d"), "c"},
		{"no node, from a replaced store", w.takeUpdate, says(5, "second"), "c"},
		{"a node, from a replaced store", w.takeUpdate, says(6, "second", "e"), "e"},
		{"a deletion", w.takeUpdate, says(7, "second"), none},
		{"a return", w.takeUpdate, says(8, "second", "f"), "f"},
	} {
		step.take(step.msg)
		call, _ := w.balancer.Pick()
		if call.Node() != step.want {
			t.Fatalf("after %s the node is %q, want %q", step.name, call.Node(), step.want)
		}
		call.Done(health.Ignored)
	}
}

type stoppedClock struct{}

func (stoppedClock) Now() time.Duration              { return 0 }
func (stoppedClock) AfterFunc(time.Duration, func()) {}

func TestStaleWeightsGiveOnlyTheirNodes(t *testing.T) {
	skewed := events.Weights{Store: "first", Nodes: []events.NodeWeight{{Upstream: "avoided"}, {Upstream: "favored", Weight: 1}}}
	callsToAvoided := func(age time.Duration) (calls int) {
		w := &watcher{balancer: picker.New(nil, picker.Config{Clock: stoppedClock{}}), informed: make(chan struct{})}
		w.takeAnswer(message(t, time.Now().Add(-age), skewed))
		for range 1000 {
			call, _ := w.balancer.Pick()
			if call.Node() == "avoided" {
				calls++
			}
			call.Done(health.Ignored)
		}
		return calls
	}
	if fresh, stale := callsToAvoided(0), callsToAvoided(time.Minute); fresh > 10 || stale < 400 {
		t.Errorf("of 1000 calls the avoided node got %d by fresh weights and %d by stale ones", fresh, stale)
	}
}
