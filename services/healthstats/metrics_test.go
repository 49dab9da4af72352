package healthstats

import (
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/services/internal/bus"
)

func TestAGapInTheStreamCountsAsExpiredReports(t *testing.T) {
	m := newMetrics()
	leader := newTerm(nil, health.Adaptive, testenv.Log(t), m)
	leader.pools.setNodes("app", health.NodesAt("a:1"))
	// What came before the first was the last leader's.
	for _, sequence := range []uint64{100, 101, 105} {
		leader.report(bus.OutcomeEntry{Service: "app", Data: []byte(failedCall), Sequence: sequence, Stored: time.Now()})
	}
	if got := testutil.ToFloat64(m.dropped[expired]); got != 3 {
		t.Errorf("%v reports expired, want 3", got)
	}
}

func TestMetricsShowEachNodesStateAndHolding(t *testing.T) {
	m, c := newMetrics(), newTestPools()
	if err := c.hear("app", `{"offered":40,"held":5,"nodes":[{"upstream":"a:1","failures":20},{"upstream":"b:1","successes":20}]}`); err != nil {
		t.Fatal(err)
	}
	c.step()
	m.show(c.totals())
	failing, slow, holding := testutil.ToFloat64(m.states[events.NodeFailing]), testutil.ToFloat64(m.states[events.NodeSlow]), testutil.ToFloat64(m.holding)
	if failing != 1 || slow != 0 || holding != 1 {
		t.Errorf("%v nodes are failing and %v slow, and %v services are holding; want 1, 0 and 1", failing, slow, holding)
	}
}
