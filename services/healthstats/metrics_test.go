package healthstats

import (
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/services/internal/bus"
)

func TestAGapInTheStreamCountsAsExpiredReports(t *testing.T) {
	m := newMeters()
	leader := newTerm(nil, health.Adaptive, testenv.Log(t), m)
	leader.pools.setNodes("app", []string{"a:1"})
	// What came before the first was the last leader's.
	for _, sequence := range []uint64{100, 101, 105} {
		leader.report(bus.OutcomeEntry{Service: "app", Data: []byte(failedCall), Sequence: sequence, Stored: time.Now()})
	}
	if got := testutil.ToFloat64(m.dropped[expired]); got != 3 {
		t.Errorf("%v reports expired, want 3", got)
	}
}
