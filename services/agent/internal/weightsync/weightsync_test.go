package weightsync_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cloudevents/sdk-go/v2/event"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/services/agent/internal/weightsync"
	"github.com/ballast-lb/ballast/services/internal/store"
)

const serviceID = "shop.v1"

// busyDriver has a backlog of 1,000 calls, and then one more call each time that it is asked.
type busyDriver struct {
	mu       sync.Mutex
	asked    bool
	followed map[string]events.Weights
}

func (d *busyDriver) Outcomes() map[string]events.Outcomes {
	d.mu.Lock()
	defer d.mu.Unlock()
	offered := 1
	if !d.asked {
		offered, d.asked = 1000, true
	}
	return map[string]events.Outcomes{serviceID: {Offered: offered}}
}

func (d *busyDriver) Follow(id string, weights events.Weights, _ time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.followed[id] = weights
}

func (d *busyDriver) follows(node string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if nodes := d.followed[serviceID].Nodes; len(nodes) != 1 || nodes[0].Upstream != node {
		return fmt.Errorf("the driver follows %+v, want %s", d.followed, node)
	}
	return nil
}

func TestOutcomesGoOutAndWeightsComeInAcrossARestart(t *testing.T) {
	broker := natstest.Start(t)
	options := store.Options{Conn: broker.Connect(), Service: "agent", Log: testenv.Log(t)}
	reports, err := options.Conn.SubscribeSync(events.OutcomesSubject(serviceID))
	if err != nil {
		t.Fatal(err)
	}
	d := &busyDriver{followed: map[string]events.Weights{}}
	testenv.Run(t, func(ctx context.Context) error {
		return store.Sessions(ctx, options, func(ctx context.Context, s *store.Store) error {
			return weightsync.Run(ctx, s, "edge 1", d, func(float64) {})
		})
	})

	report, err := reports.NextMsg(testenv.Patience)
	if err != nil {
		t.Fatal(err)
	}
	var e event.Event
	if err := e.UnmarshalJSON(report.Data); err != nil || e.Source() != "/ballast/agent/edge=201" || !strings.Contains(string(e.Data()), `"offered":1}`) {
		t.Errorf("the first report is %s, with error %v; want one call, in the agent's name", report.Data, err)
	}

	publisher := broker.Connect()
	awaitFollowed := func(node string) {
		data, _ := events.Encode("/test", events.Weights{ServiceID: serviceID, Nodes: []events.NodeWeight{{Upstream: node, Weight: 1}}})
		testenv.Eventually(t, func() error {
			// While NATS is away these fail, and the next round repeats them.
			_ = publisher.Publish(events.WeightsSubject(serviceID), []byte("noise"))
			_ = publisher.Publish(events.WeightsSubject(serviceID), data)
			return d.follows(node)
		})
	}
	awaitFollowed("a:1")
	broker.Restart()
	awaitFollowed("b:1")
}
