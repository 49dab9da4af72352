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

	// A change of definition alone needs these, and an alias may bring the wildcard.
	h2c, http1, wildcard, aliased := web, web, web, web
	h2c.Options, http1.Options = web.Options.WithBallast(lbr.BallastOptions{Protocol: lbr.H2C}), web.Options.WithBallast(lbr.BallastOptions{Protocol: lbr.HTTP1})
	wildcard.Domains, aliased.Groups = []string{"*.shop.test"}, []string{"shops"}
	f.Expect(http.StatusOK, "*.shop.test", http.MethodPost, "/aliases/shops", []byte(`{"groups":["default"],"domains":["*.shop.test"]}`))
	api.Check(t, f.Post(api.Add("h2c", h2c)), lbr.Invalid, "old cannot do options.ballast.protocol")
	api.Check(t, f.Post(api.Add("wildcard", wildcard)), lbr.Invalid, "old cannot do wildcardDomains")
	api.Check(t, f.Post(api.Add("aliased", aliased, "a:1")), lbr.Invalid, "old cannot do wildcardDomains")
	api.Check(t, f.Post(api.Add("http1", http1, "a:1")), lbr.Waiting)
	api.Check(t, f.Post(api.Remove("wildcard-removal", wildcard, "a:1")), lbr.Waiting)

	lead(record.Lease{Holder: "new", Features: []events.Feature{events.FeatureUpstreamWeights}})
	api.Check(t, f.Post(drain), lbr.Invalid, "old cannot do upstreamWeights")
	api.Check(t, f.Post(zero), lbr.Waiting)
	api.Check(t, f.Post(api.Add("wildcard", wildcard)), lbr.Invalid, "old cannot do wildcardDomains")
}
