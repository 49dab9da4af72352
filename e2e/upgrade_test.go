package e2e

import (
	"flag"
	"net/http"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

var firstRelease = flag.String("first-release", "", "a binary of the first release, to run beside this one")

// joinAsFirstRelease is [process.join] for the first release's binary.
func (p *process) joinAsFirstRelease(verb string, settings ...string) *process {
	p.t.Helper()
	joined := prepare(p.t, verb, append(settings, "BALLAST_NATS_URL=nats://"+p.nats)...)
	joined.program = *firstRelease
	joined.start()
	if verb == "agent" {
		joined.awaitLog(`"joined"`)
	}
	return joined
}

func startBesideFirstRelease(t *testing.T) controlPlane {
	if *firstRelease == "" {
		t.Skip("it needs -first-release")
	}
	t.Parallel()
	return startControlPlane(t, shortRetention, "BALLAST_AGENT_TIMEOUT=5s")
}

// addOften gives each service a generation above those that the first release gives a new one.
func (p *process) addOften(upstream string, services ...lbr.Service) {
	p.t.Helper()
	for _, service := range services {
		for _, round := range []string{"1", "2", "3", "4"} {
			p.Succeeds(api.Add(service.ID+round, service, upstream))
		}
	}
}

func TestTheFirstReleaseWorksOnAStoreWhoseDeletionsHaveExpired(t *testing.T) {
	plane := startBesideFirstRelease(t)
	old, next := backend.Start(t, "old"), backend.Start(t, "next")
	kept, again, twice := api.Service("kept"), api.Service("again"), api.Service("twice")
	ingest, steady, away := plane.broker.joinAsFirstRelease("ingest"), plane.agent("steady"), plane.agent("away")
	plane.broker.joinAsFirstRelease("health-stats")
	ingest.addOften(old.Addr, kept, again, twice)
	away.stop()
	ingest.Succeeds(api.Delete("delete-again", again), api.Delete("delete-twice", twice))
	plane.broker.comesToHold(map[string]uint64{"state": 3})
	// Commands last for 30 s, which is shorter than any real retention. A restart drops them.
	plane.broker.stop()
	plane.broker.start()
	plane.awaitReady()

	first := plane.broker.joinAsFirstRelease("agent", "BALLAST_AGENT_ID=first")
	serves := func(path, want string) {
		t.Helper()
		steady.expect(path, want)
		first.expect(path, want)
	}
	ingest.Succeeds(api.Add("by-this-worker", again, next.Addr))
	serves("/again", "next")
	ingest.Expect(http.StatusOK, `"again"`, http.MethodGet, "/state", nil)

	worker := plane.broker.joinAsFirstRelease("worker", "BALLAST_REQUEST_TIMEOUT=20s")
	plane.worker.stop()
	plane.Succeeds(api.Add("by-the-first-worker", twice, next.Addr), swapOf("swap", kept, old.Addr, next.Addr))
	serves("/twice", "next")
	serves("/kept", "next")
	plane.Succeeds(api.Delete("delete-twice-again", twice))
	serves("/twice", "404")

	away.start()
	away.comesTo("/twice", "404")
	away.comesTo("/again", "next")
	plane.worker.start()
	worker.stop()
	plane.lists("default away live", "default first live", "default steady live")
	plane.succeedsPlainly(api.Add("once-more", twice, old.Addr))
	serves("/twice", "old")
	away.expect("/twice", "old")
}

func TestWhatAnAgentOfTheFirstReleaseWouldIgnoreIsRefused(t *testing.T) {
	plane := startBesideFirstRelease(t)
	plane.broker.joinAsFirstRelease("agent", "BALLAST_AGENT_ID=first")
	web := api.Service("web")
	plane.Succeeds(api.Add("add", web, "127.0.0.1:9", "127.0.0.2:9"))
	gated, weighted, drain := api.Add("gated", web, "127.0.0.1:9"), api.Add("weighted", web, "127.0.0.1:9"), api.Add("drain", web)
	gated.Service.Options = web.Options.WithBallast(lbr.BallastOptions{HealthCheck: &lbr.HealthCheck{Path: "/up"}})
	weighted.AddUpstreams[0].Weight, drain.DrainHost = lbr.NewWeight(0), "127.0.0.2"
	wildcard, h2c := api.Add("wildcard", web), api.Add("h2c", withOptions(web, func(o *lbr.BallastOptions) { o.Protocol = lbr.H2C }))
	wildcard.Service.Domains = []string{"*.shop.test"}
	for _, request := range []lbr.Request{gated, weighted, drain, wildcard, h2c, api.Add("rollout", withRollout(web, lbr.Rollout{}), "127.0.0.1:9")} {
		plane.Ends(request, lbr.Invalid, "agent default/first cannot do")
	}
}

func TestTheFirstReleaseTakesOverDuringARollout(t *testing.T) {
	plane := startBesideFirstRelease(t)
	agent, old, next, last := plane.agent("lb"), backend.Start(t, "old"), backend.Start(t, "next"), backend.Start(t, "last")
	web := withRollout(api.Service("web"), lbr.Rollout{})
	plane.Succeeds(api.Add("add", web, old.Addr))
	plane.Post(swapOf("stepping", web, old.Addr, next.Addr))
	plane.waitsFor("stepping", "rollout step 1")
	plane.Post(swapOf("promoted", web, next.Addr, last.Addr))
	plane.Expect(http.StatusOK, "WAITING", http.MethodPost, "/request/promote/promoted", nil)

	ingest := plane.broker.joinAsFirstRelease("ingest")
	plane.broker.joinAsFirstRelease("health-stats")
	ingest.awaitWeights("web")
	api.Check(t, ingest.Get("promoted"), lbr.Waiting)
	plane.broker.joinAsFirstRelease("worker")
	plane.worker.stop()
	api.Check(t, ingest.Await("promoted"), lbr.Success)
	agent.expect("/web", "last")
}

func TestAnAgentOfTheFirstReleaseThatMissedAnExpiredDeletionConvergesOnceUpgraded(t *testing.T) {
	plane := startBesideFirstRelease(t)
	old, next := backend.Start(t, "old"), backend.Start(t, "next")
	kept, gone := api.Service("kept"), api.Service("gone")
	plane.agent("steady")
	away := plane.broker.joinAsFirstRelease("agent", "BALLAST_AGENT_ID=away")
	plane.addOften(old.Addr, kept, gone)
	away.stop()
	plane.Succeeds(api.Delete("delete", gone))
	plane.broker.comesToHold(map[string]uint64{"state": 3})

	away.start()
	away.awaitLog("gone back in time")
	away.expect("/kept", "old")
	away.stop()
	plane.succeedsPlainly(swapOf("swap", kept, old.Addr, next.Addr))
	away.program = binary
	away.start()
	away.expect("/kept", "next")
	away.expect("/gone", "404")
}
