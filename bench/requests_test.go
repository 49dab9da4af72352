package bench

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent"
	"github.com/ballast-lb/ballast/services/ingest"
	"github.com/ballast-lb/ballast/services/worker"
)

const services = 1000

// stack is one broker that syncs every write, with an ingest, a worker and a builtin agent.
type stack struct {
	api.Client
	sent atomic.Int64
}

func startStack(b *testing.B) *stack {
	broker, log := natstest.Start(b), slog.New(slog.DiscardHandler)
	in, inErr := ingest.New(ingest.Config{}, broker.Connect(), log)
	w, workerErr := worker.New(worker.Config{}, broker.Connect(), log)
	a, agentErr := agent.New(agent.Config{DataDir: b.TempDir(), ProxyAddr: testenv.FreeAddr(b)}, broker.Connect(), log)
	if err := cmp.Or(inErr, workerErr, agentErr); err != nil {
		b.Fatal(err)
	}
	testenv.Run(b, in.Run)
	testenv.Run(b, w.Run)
	testenv.Run(b, a.Run)
	server := httptest.NewServer(in)
	b.Cleanup(server.Close)
	testenv.Eventually(b, func() error { return cmp.Or(in.Ready(), w.Ready(), a.Joined()) })
	return &stack{Client: api.Client{T: b, URL: server.URL}}
}

// change swaps one upstream of the next service, and waits for SUCCESS.
func (s *stack) change() error {
	n := s.sent.Add(1)
	service, round := api.Service(fmt.Sprintf("s%04d", n%services)), n/services
	request := api.Add(fmt.Sprint("r", n), service, fmt.Sprint("127.0.0.1:", round+2))
	request.RemoveUpstreams = api.Upstreams(fmt.Sprint("127.0.0.1:", round+1))
	response, err := api.Fetch[lbr.Response](s.Client, http.MethodPost, "/request"+api.Wait, api.JSON(request))
	if err == nil && response.State != lbr.Success {
		err = fmt.Errorf("%s: %s", response.State, response.Message)
	}
	return err
}

func (s *stack) changeMany(count, clients int) error {
	var group errgroup.Group
	group.SetLimit(clients)
	for range count {
		group.Go(s.change)
	}
	return group.Wait()
}

// With one client, ns/op is the time from POST to SUCCESS.
func BenchmarkUpstreamChange(b *testing.B) {
	s := startStack(b)
	if err := s.changeMany(services, 64); err != nil {
		b.Fatal(err)
	}
	for _, clients := range []int{1, 64} {
		b.Run(fmt.Sprint("clients=", clients), func(b *testing.B) {
			if err := s.changeMany(b.N, clients); err != nil {
				b.Fatal(err)
			}
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "requests/s")
		})
	}
}
