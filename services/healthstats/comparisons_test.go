package healthstats

import (
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

func TestARolloutsSidesAreComparedUntilItEnds(t *testing.T) {
	c := newTestPools()
	c.setRollout(c.now, "app", &record.Rollout{Sequence: 7, Upstreams: api.Upstreams("a:1", "b:1"), New: []string{"a:1"}})
	repeated := cloudEvent("summary", `"id":"1"`, sickSummary)
	for _, report := range []string{repeated, failedCall, repeated} {
		_ = c.hear("app", report) // The repeat is refused.
	}
	c.step()
	got := c.takeComparisons(c.now)
	if len(got) != 1 || got[0].Request != 7 || got[0].New.Shed != 1 ||
		got[0].New.CallStats != (lbr.CallStats{Calls: 21, Failures: 21}) || got[0].Old.CallStats != (lbr.CallStats{Calls: 20}) {
		t.Errorf("got %+v", got)
	}

	c.step()
	if got := c.takeComparisons(c.now); len(got) != 1 || got[0].New.Calls+got[0].Old.Calls > 0 || got[0].Over == 0 {
		t.Errorf("a period with no calls gave %+v", got)
	}
	c.setRollout(c.now, "app", nil)
	if got := c.takeComparisons(c.now); got != nil {
		t.Errorf("after the rollout, got %+v", got)
	}
}
