package ingest

import (
	"net/http"
	"testing"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

func TestWhatTheLeadingWorkerWouldIgnoreIsRefused(t *testing.T) {
	f := newFixture(t, Config{})
	var revision uint64
	lead := func(lease record.Lease) {
		var err error
		if revision, err = f.store.Leases.CompareAndSet(t.Context(), "lease.worker", revision, lease); err != nil {
			t.Fatal(err)
		}
	}
	gated, drain, zero := web, api.Add("drain", web), api.Add("zero", web, "a:1")
	gated.Options = web.Options.WithBallast(lbr.BallastOptions{HealthCheck: &lbr.HealthCheck{Path: "/up"}})
	drain.DrainHost, zero.AddUpstreams[0].Weight = "a", lbr.NewWeight(0)
	api.Check(t, f.Post(api.Add("early", gated, "a:1")), lbr.Waiting)

	lead(record.Lease{Holder: "old"})
	api.Check(t, f.Post(api.Add("gated", gated, "a:1")), lbr.Invalid, "old cannot do options.ballast.healthCheck")
	api.Check(t, f.Post(drain), lbr.Invalid, "old cannot do upstreamWeights")
	f.Expect(http.StatusOK, "old cannot do upstreamWeights", http.MethodPost, "/plan", api.JSON(zero))
	for _, request := range []lbr.Request{api.Add("early", gated, "a:1"), api.Add("plain", web, "a:1"), api.Remove("removal", gated, "a:1")} {
		api.Check(t, f.Post(request), lbr.Waiting)
	}

	lead(record.Lease{Holder: "new", Features: []events.Feature{events.FeatureUpstreamWeights}})
	api.Check(t, f.Post(drain), lbr.Invalid, "old cannot do upstreamWeights")
	api.Check(t, f.Post(zero), lbr.Waiting)
}
