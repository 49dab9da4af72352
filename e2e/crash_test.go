package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"sync"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// scheduler posts one service's requests in turn, each of which swaps its upstream for the next.
type scheduler struct {
	service lbr.Service
	// answered counts the requests that got an answer. The next may or may not be stored.
	answered int
}

func (s *scheduler) request(n int) lbr.Request {
	address := func(n int) string { return fmt.Sprint("127.0.0.1:", n+1) }
	request := api.Add(fmt.Sprint(s.service.ID, "-", n), s.service, address(n+1))
	request.RemoveUpstreams = api.Upstreams(address(n))
	return request
}

func TestAKillInABurstLosesNoAnsweredRequest(t *testing.T) {
	t.Parallel()
	const clients, kills, perLife = 16, 4, 150
	serve := start(t, "serve")
	var schedulers []*scheduler
	for i := range clients {
		schedulers = append(schedulers, &scheduler{service: api.Service(fmt.Sprint("s", i))})
	}

	for range kills {
		var posting sync.WaitGroup
		answers := make(chan struct{}, 1<<20)
		for _, s := range schedulers {
			posting.Go(func() {
				for ; serve.running(); s.answered++ {
					if _, err := api.Fetch[lbr.Response](serve.Client, http.MethodPost, "/request", api.JSON(s.request(s.answered))); err != nil {
						return
					}
					answers <- struct{}{}
				}
			})
		}
		testenv.Eventually(t, func() error {
			if len(answers) < perLife {
				return fmt.Errorf("only %d answers", len(answers))
			}
			return nil
		})
		serve.kill()
		posting.Wait()
		serve.start()
	}

	for _, s := range schedulers {
		for n := range s.answered {
			api.Check(t, serve.Await(s.request(n).ID), lbr.Success)
		}
		// One upstream is left only if every request took effect, in order.
		last := s.request(s.answered)
		serve.Succeeds(last)
		if got := serve.State(s.service.ID).Upstreams; len(got) != 1 || got[0].Address != last.AddUpstreams[0].Address {
			t.Errorf("%s has %+v", s.service.ID, got)
		}
	}
}

func TestOneOfManyConcurrentRequestsGetsARoute(t *testing.T) {
	t.Parallel()
	plane := startControlPlane(t)
	plane.agent("lb")
	ingests := []*process{plane.process, plane.broker.join("ingest")}
	states := make([]lbr.State, 16)
	var racers sync.WaitGroup
	for i := range states {
		racers.Go(func() {
			service := api.Service(fmt.Sprint("racer-", i))
			service.BasePath = "/prize"
			response, _ := api.Fetch[lbr.Response](ingests[i%2].Client, http.MethodPost, "/request"+api.Wait, api.JSON(api.Add(service.ID, service, "127.0.0.1:9")))
			states[i] = response.State
		})
	}
	racers.Wait()
	slices.Sort(states)
	if states[15] != lbr.Success || states[0] != lbr.Invalid || states[14] != lbr.Invalid {
		t.Errorf("the racers ended %v", states)
	}
}

func TestAStandbyWorkerFinishesWhatTheLeaderBegan(t *testing.T) {
	t.Parallel()
	plane := startControlPlane(t, "BALLAST_LEASE=2s")
	plane.agent("lb")
	standby := plane.broker.join("worker", "BALLAST_LEASE=2s")
	standby.awaitLog("standing by")
	s := scheduler{service: api.Service("web")}
	for n := range 20 {
		plane.Post(s.request(n))
		if n == 10 {
			plane.worker.kill()
		}
	}
	for n := range 20 {
		api.Check(t, plane.Await(s.request(n).ID), lbr.Success)
	}
	if got := plane.State("web").Upstreams; len(got) != 1 {
		t.Errorf("the upstreams are %+v", got)
	}
}
