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
	ingests []string // URLs

	upstreams []string
	caller    *http.Client
	stopping  atomic.Bool
	running   sync.WaitGroup
	clients   []*client
	// stepping is held for reading during each step of a client.
	stepping sync.RWMutex
	// reviews counts how often the clients have been told to ask again about their latest requests.
	reviews atomic.Int64

	mu      sync.Mutex
	history History
	proxies map[string]*proxy // by agent
}

// StartLoad returns once every deployer's service is live and calls have begun.
func StartLoad(t testing.TB, seed uint64, ingests []string, proxies map[string]string) *Load {
	l := &Load{
		t: t, began: time.Now(), ingests: ingests, proxies: map[string]*proxy{},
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
		l.repeat(func(ctx context.Context) {
			l.stepping.RLock()
			defer l.stepping.RUnlock()
			c.reviewIfAsked(ctx)
			step(ctx)
		})
	}
	l.AwaitProgress(1)
	for agent, url := range proxies {
		l.AddProxy(agent, url)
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

// AddOutage records a fault of an agent's own, which lasted until now.
func (l *Load) AddOutage(outage Outage) {
	outage.Until = l.Now()
	l.note(func(h *History) { h.Outages = append(h.Outages, outage) })
}

// NoteOutage is [Load.AddOutage] for an agent that did not stop cleanly.
func (l *Load) NoteOutage(agent string, from Moment, restarted bool) {
	l.AddOutage(Outage{Span: Span{From: from}, Agent: agent, Restarted: restarted})
}

// Review has each client ask again about its latest requests, before they expire.
func (l *Load) Review() { l.reviews.Add(1) }

// PauseFor holds the clients between two steps, while replaceStore loses their requests. Calls go on.
func (l *Load) PauseFor(replaceStore func()) {
	l.stepping.Lock()
	defer l.stepping.Unlock()
	for _, c := range l.clients {
		c.review(l.t.Context(), c.reviewed)
		c.forgotten = len(c.requests)
	}
	replaceStore()
}

// Straddle deploys a new service in the default group and another one. It removes an upstream
// while abandon runs, and replaces the other upstream and deletes the service after retire has run.
func (l *Load) Straddle(group string, abandon func(removeUpstream func()), retire func()) {
	ctx, cancel := context.WithTimeout(l.t.Context(), 5*testenv.Patience)
	defer cancel()
	c, path := &client{load: l, service: "in-" + group, groups: []string{group}}, "/in-"+group
	for range 2 {
		c.complete(ctx, &Request{Path: path, Add: c.nextUpstream()})
	}
	var removing sync.WaitGroup
	abandon(func() { removing.Go(func() { c.complete(ctx, &Request{Path: path, Remove: c.live[:1]}) }) })
	removing.Wait()
	retire()
	c.complete(ctx, &Request{Path: path, Add: c.nextUpstream(), Remove: c.live})
	for _, p := range l.allProxies() {
		l.callService(ctx, p, c.service)
	}
	c.complete(ctx, &Request{Path: path, Delete: true})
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
			asking.Go(func() { c.review(ctx, c.forgotten) })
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
	for _, p := range l.allProxies() {
		end.Served[p.agent] = map[string][]string{}
		for path := range paths {
			if answering := l.answering(ctx, p, path); len(answering) > 0 {
				end.Served[p.agent][path] = answering
			}
		}
	}
	return end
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
