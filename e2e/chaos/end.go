package chaos

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Finish lets open requests end, asks once more about every request, and reads the final state.
func (l *Load) Finish() History {
	l.t.Helper()
	ctx, cancel := context.WithTimeout(l.t.Context(), 5*testenv.Patience)
	defer cancel()
	l.stopping.Store(true)
	var asking sync.WaitGroup
	asking.Go(func() {
		l.running.Wait()
		for _, c := range l.clients {
			asking.Go(func() { c.review(ctx, c.forgotten) })
		}
	})
	go func() { asking.Wait(); cancel() }()
	<-ctx.Done()
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		l.t.Fatal("the clients did not finish")
	}
	end := l.readEnd(l.t.Context())
	l.mu.Lock()
	defer l.mu.Unlock()
	history := l.history
	// An agent may not have heard yet that a health check is over.
	history.End, history.Passes = end, maps.Clone(history.Passes)
	return history
}

func (l *Load) readEnd(ctx context.Context) End {
	ctx, cancel := context.WithTimeout(ctx, testenv.Patience)
	defer cancel()
	c := l.clients[0]
	end := End{Committed: map[string]Committed{}, Served: map[string]map[string][]string{}, Weighted: map[string][]string{}}
	states, _ := ask[[]lbr.ServiceState](ctx, c, http.MethodGet, "/state", nil)
	for _, state := range states {
		end.Committed[state.Service.ID] = Committed{state.Service.BasePath, addresses(state)}
	}
	end.Locks, _ = ask[[]string](ctx, c, http.MethodGet, "/load-balancer/default/base-path/all", nil)

	paths := map[string]bool{}
	for _, r := range l.history.Requests {
		paths[r.Path] = true
	}
	for _, p := range l.allProxies() {
		end.Served[p.agent] = map[string][]string{}
		for path := range paths {
			if answering := l.answering(ctx, p, path); len(answering) > 0 {
				end.Served[p.agent][path] = answering
			}
		}
	}
	for _, c := range l.stagers() {
		end.Weighted[c.service] = c.weighted(ctx, end.Committed[c.service].Upstreams)
	}
	return end
}

// weighted returns the upstreams in the service's weights. They follow a commit with a delay, so it gives them time to match.
func (c *client) weighted(ctx context.Context, committed []string) (addresses []string) {
	for deadline := time.Now().Add(testenv.Patience / 4); time.Now().Before(deadline); time.Sleep(callTime) {
		weights, _ := ask[events.Weights](ctx, c, http.MethodGet, "/weights/"+c.service, nil)
		addresses = nil
		for _, node := range weights.Nodes {
			addresses = append(addresses, node.Upstream)
		}
		if slices.Equal(sorted(addresses), sorted(committed)) {
			break
		}
	}
	return addresses
}

// answering makes enough calls to reach each of a service's few upstreams. A 404 is no one.
func (l *Load) answering(ctx context.Context, p *proxy, path string) []string {
	const calls = 48
	seen := map[string]bool{}
	for range calls {
		call := l.call(ctx, p, path+"?prompt")
		seen[call.Upstream+call.Failure] = true
	}
	delete(seen, fmt.Sprint(http.StatusNotFound, " ", nil))
	return slices.Sorted(maps.Keys(seen))
}
