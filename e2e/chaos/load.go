package chaos

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const (
	deployers = 12
	racers    = 4
	prizes    = 2
	// upstreams is large enough that a service takes long to come back to one.
	upstreams = 32
	// callTime keeps calls open while their upstream is removed.
	callTime = 10 * time.Millisecond
)

// Load is clients that deploy, cancel and race for paths, and calls through every proxy.
type Load struct {
	t       testing.TB
	began   time.Time
	ingests []string          // URLs
	proxies map[string]string // URLs, by agent

	upstreams []string
	caller    *http.Client
	stopping  atomic.Bool
	running   sync.WaitGroup
	clients   []*client

	mu      sync.Mutex
	history History
}

// StartLoad returns once every deployer's service is live and calls have begun.
func StartLoad(t testing.TB, seed uint64, ingests []string, proxies map[string]string) *Load {
	l := &Load{
		t: t, began: time.Now(), ingests: ingests, proxies: proxies,
		caller: &http.Client{Timeout: testenv.Patience, Transport: &http.Transport{DisableKeepAlives: true}},
	}
	for range upstreams {
		l.upstreams = append(l.upstreams, l.startUpstream())
	}
	t.Cleanup(l.stop)
	for i := range deployers + racers {
		c := &client{load: l, random: rand.New(rand.NewPCG(seed, uint64(i+1))), service: fmt.Sprintf("web-%02d", i)}
		step := c.deploy
		if i >= deployers {
			c.service, step = fmt.Sprint("racer-", i), c.race
		}
		l.clients = append(l.clients, c)
		l.repeat(step)
	}
	l.AwaitProgress(1)
	for agent := range proxies {
		l.repeat(func(ctx context.Context) { l.callAny(ctx, agent) })
	}
	return l
}

func (l *Load) repeat(step func(context.Context)) {
	l.running.Go(func() {
		for ctx := l.t.Context(); ctx.Err() == nil && !l.stopping.Load(); {
			step(ctx)
		}
	})
}

func (l *Load) stop() {
	l.stopping.Store(true)
	l.running.Wait()
}

// Now is the present moment of the run.
func (l *Load) Now() Moment { return time.Since(l.began) }

func (l *Load) note(change func(*History)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change(&l.history)
}

// NoteOutage records a fault of an agent's own, which lasted until now.
func (l *Load) NoteOutage(agent string, from Moment, restarted bool) {
	l.note(func(h *History) { h.Outages = append(h.Outages, Outage{Span{from, l.Now()}, agent, restarted}) })
}

// Requests counts those that have been posted.
func (l *Load) Requests() (count int) {
	l.note(func(h *History) { count = len(h.Requests) })
	return count
}

// AwaitProgress waits until every client has taken this many more steps. One that hangs fails the test.
func (l *Load) AwaitProgress(steps int64) {
	l.t.Helper()
	goals := map[*client]int64{}
	for _, c := range l.clients {
		goals[c] = c.steps.Load() + steps
	}
	testenv.Eventually(l.t, func() error {
		for c, goal := range goals {
			if c.steps.Load() < goal {
				return fmt.Errorf("the client of %s is stuck; it last heard: %v", c.service, c.heard.Load())
			}
		}
		return nil
	})
}

func (l *Load) startUpstream() string {
	addr := testenv.FreeAddr(l.t)
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		l.t.Fatal(err)
	}
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.RawQuery != "prompt" {
			time.Sleep(callTime)
		}
		fmt.Fprintln(w, addr, int64(l.Now()))
	})}
	go func() { _ = server.Serve(listener) }()
	l.t.Cleanup(func() { _ = server.Close() })
	return addr
}

func (l *Load) callAny(ctx context.Context, agent string) {
	service := l.clients[rand.IntN(deployers)].service
	call := l.call(ctx, agent, "/"+service)
	call.Service = service
	l.note(func(h *History) { h.Calls = append(h.Calls, call) })
	time.Sleep(callTime)
}

func (l *Load) call(ctx context.Context, agent, path string) Call {
	call := Call{Agent: agent, Span: Span{From: l.Now()}}
	status, body, err := fetch(ctx, l.caller, http.MethodGet, l.proxies[agent]+path, nil)
	call.Until = l.Now()
	if err == nil && status == http.StatusOK {
		_, err = fmt.Sscan(string(body), &call.Upstream, &call.Served)
	}
	if err != nil || status != http.StatusOK {
		call.Upstream, call.Failure = "", fmt.Sprint(status, " ", err)
	}
	return call
}

func fetch(ctx context.Context, client *http.Client, method, url string, body io.Reader) (status int, answer []byte, err error) {
	request, err := http.NewRequestWithContext(ctx, method, url, body)
	if err != nil {
		return 0, nil, err
	}
	response, err := client.Do(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	answer, err = io.ReadAll(response.Body)
	return response.StatusCode, answer, err
}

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
			asking.Go(func() { c.review(ctx) })
		}
	})
	go func() { asking.Wait(); cancel() }()
	<-ctx.Done()
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		l.t.Fatal("the clients did not finish")
	}
	l.history.End = l.readEnd(l.t.Context())
	return l.history
}

func (l *Load) readEnd(ctx context.Context) End {
	ctx, cancel := context.WithTimeout(ctx, testenv.Patience)
	defer cancel()
	c := l.clients[0]
	end := End{Committed: map[string]Committed{}, Served: map[string]map[string][]string{}}
	states, _ := ask[[]lbr.ServiceState](ctx, c, http.MethodGet, "/state", nil)
	for _, state := range states {
		end.Committed[state.Service.ID] = Committed{state.Service.BasePath, addresses(state)}
	}
	end.Locks, _ = ask[[]string](ctx, c, http.MethodGet, "/load-balancer/default/base-path/all", nil)

	paths := map[string]bool{}
	for _, r := range l.history.Requests {
		paths[r.Path] = true
	}
	for agent := range l.proxies {
		end.Served[agent] = map[string][]string{}
		for path := range paths {
			if answering := l.answering(ctx, agent, path); len(answering) > 0 {
				end.Served[agent][path] = answering
			}
		}
	}
	return end
}

// answering makes enough calls to reach each of a service's few upstreams. A 404 is no one.
func (l *Load) answering(ctx context.Context, agent, path string) []string {
	const calls = 48
	seen := map[string]bool{}
	for range calls {
		call := l.call(ctx, agent, path+"?prompt")
		seen[call.Upstream+call.Failure] = true
	}
	delete(seen, fmt.Sprint(http.StatusNotFound, " ", nil))
	return slices.Sorted(maps.Keys(seen))
}
