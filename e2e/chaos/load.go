package chaos

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
)

const (
	deployers = 12
	racers    = 4
	stagers   = 3
	prizes    = 2
	// upstreams is large enough that a service takes long to come back to one.
	upstreams = 32
)

// Load is clients that deploy, cancel, race for paths and roll out, and calls through every proxy.
type Load struct {
	t       testing.TB
	began   time.Time
	ingests []string // URLs

	upstreams []string
	caller    *http.Client
	stopping  atomic.Bool
	running   sync.WaitGroup
	// clients has the deployers, then the racers, and then the stagers.
	clients []*client
	// stagerGoals holds the steps that the next [Load.AwaitStages] waits for.
	stagerGoals map[*client]int64
	// stepping is held for reading during each step of a client.
	stepping sync.RWMutex
	// reviews counts how often the clients have been told to ask again about their latest requests.
	reviews atomic.Int64

	mu      sync.Mutex
	history History
	proxies map[string]*proxy // by agent
}

// StartLoad returns once every deployer's and stager's service is live and calls have begun.
func StartLoad(t testing.TB, seed uint64, ingests []string, proxies map[string]string) *Load {
	if socket, _, err := bind(hosts[1]); errors.Join(err, socket.Close()) != nil {
		t.Skipf("draining a host needs %s on loopback: %v", hosts[1], err)
	}
	l := &Load{
		t: t, began: time.Now(), ingests: ingests, proxies: map[string]*proxy{}, history: History{Passes: map[string][]Moment{}},
		caller: &http.Client{Timeout: testenv.Patience, Transport: &http.Transport{DisableKeepAlives: true}},
	}
	for range upstreams {
		u := l.newUpstream(hosts[0])
		u.start()
		l.upstreams = append(l.upstreams, u.addr)
	}
	t.Cleanup(l.stop)
	for i := range deployers + racers + stagers {
		c := &client{load: l, random: rand.New(rand.NewPCG(seed, uint64(i+1))), service: fmt.Sprintf("web-%02d", i)}
		step := c.deploy
		if i >= deployers+racers {
			c.service, step = fmt.Sprint("staged-", i), c.stage
		} else if i >= deployers {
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
	l.stagerGoals = goalsOf(l.stagers(), 1)
	l.AwaitProgress(1)
	l.AwaitStages()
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

// BeginRound records that faults may explain a delay, until end is called.
func (l *Load) BeginRound() (end func()) {
	l.note(func(h *History) { h.Rounds = append(h.Rounds, Span{l.Now(), never}) })
	return func() { l.note(func(h *History) { h.Rounds[len(h.Rounds)-1].Until = l.Now() }) }
}

// NoteStrike records a fault that comes now.
func (l *Load) NoteStrike(fault Fault) {
	l.note(func(h *History) { h.Strikes = append(h.Strikes, Strike{fault, l.Now()}) })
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

// AwaitProgress waits until every deployer and racer has taken this many more steps. One that hangs fails the test.
func (l *Load) AwaitProgress(steps int64) {
	l.t.Helper()
	l.awaitSteps(goalsOf(l.clients[:deployers+racers], steps))
}

// AwaitStages waits until every stager has seen a request end since the last such wait. One request takes seconds.
func (l *Load) AwaitStages() {
	l.t.Helper()
	l.awaitSteps(l.stagerGoals)
	l.stagerGoals = goalsOf(l.stagers(), 1)
}

func (l *Load) stagers() []*client { return l.clients[deployers+racers:] }

func goalsOf(clients []*client, steps int64) map[*client]int64 {
	goals := map[*client]int64{}
	for _, c := range clients {
		goals[c] = c.steps.Load() + steps
	}
	return goals
}

func (l *Load) awaitSteps(goals map[*client]int64) {
	l.t.Helper()
	testenv.Eventually(l.t, func() error {
		for c, goal := range goals {
			if c.steps.Load() < goal {
				return fmt.Errorf("the client of %s is stuck; it last heard: %v", c.service, c.heard.Load())
			}
		}
		return nil
	})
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
