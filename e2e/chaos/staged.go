package chaos

import (
	"context"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// hosts are where upstreams listen. A staged service has one upstream on each, so that either can be drained.
var hosts = [2]netip.Addr{netip.MustParseAddr("127.0.0.1"), netip.MustParseAddr("127.0.0.2")}

var rolloutSteps = []int{30, 60}

const (
	// shortest is the least deadline or step time that Ballast allows.
	shortest = lbr.Duration(time.Second)
	// timeToJudge lets a step gather enough calls to fail a bad version.
	timeToJudge = lbr.Duration(10 * time.Second)
	// endless outlasts any round, so such a gate or step ends only when its client acts.
	endless = lbr.Duration(time.Hour)
)

// stages is a request's options. With no deadline its gate has the default one, and with no stepTime it has no rollout.
type stages struct{ deadline, stepTime lbr.Duration }

func (s stages) addTo(body *lbr.Request) {
	options := lbr.BallastOptions{HealthCheck: &lbr.HealthCheck{Path: healthPath, Interval: shortest / 5, Deadline: s.deadline}}
	if s.stepTime > 0 {
		options.Rollout = &lbr.Rollout{Steps: rolloutSteps, StepTime: s.stepTime}
	}
	body.Service.Options = body.Service.Options.WithBallast(options)
}

// stage takes the next step of a client whose service has a health check. No step leaves it without a sound upstream.
func (c *client) stage(ctx context.Context) {
	if len(c.live) < len(hosts) {
		c.follow(ctx, c.offer(ctx, &Request{}, c.startBeside(c.live), stages{}))
	} else {
		pick(c.random, []func(context.Context){
			c.swapThroughGate, c.swapThroughGate, c.swapInSteps, c.swapInSteps, c.swapInSteps,
			c.removeDuringGate, c.removeDuringRollout, c.takeOutAndBack,
		})(ctx)
	}
	c.live = nil
	for _, r := range c.requests {
		c.live = r.apply(c.live)
	}
	c.random.Shuffle(len(c.live), func(i, j int) { c.live[i], c.live[j] = c.live[j], c.live[i] })
	c.read(ctx)
}

// swapThroughGate brings an upstream that starts late, or never.
func (c *client) swapThroughGate(ctx context.Context) {
	r, u := &Request{Remove: c.live[:1]}, c.bindBeside(c.live[1:])
	var s stages
	if c.random.IntN(2) == 0 {
		r.Version, s.deadline = Dead, shortest
	} else {
		time.AfterFunc(time.Duration(c.random.IntN(1500))*time.Millisecond, u.start)
	}
	if c.random.IntN(3) == 0 {
		s.stepTime = shortest
	}
	c.interfere(ctx, c.offer(ctx, r, u, s), 0)
}

// swapInSteps rolls out a sound or a bad version. A bad one that gets through is replaced at once.
func (c *client) swapInSteps(ctx context.Context) {
	r, u, stepTime := &Request{Remove: c.live[:1]}, c.bindBeside(c.live[1:]), shortest
	if c.random.IntN(3) == 0 {
		r.Version, stepTime = Bad, timeToJudge
	}
	u.bad.Store(r.Version == Bad)
	u.start()
	c.interfere(ctx, c.offer(ctx, r, u, stages{stepTime: stepTime}), c.random.IntN(len(rolloutSteps)+1))
	if r.Version == Bad && r.succeeded() {
		c.follow(ctx, c.offer(ctx, &Request{Remove: []string{r.Add}}, c.startBeside(c.live[1:]), stages{}))
	}
}

// interfere may cancel or promote a request, or remove its new upstream, once it has reached a step. It then waits for its end.
func (c *client) interfere(ctx context.Context, r *Request, step int) {
	delay, roll := time.Duration(c.random.IntN(800))*time.Millisecond, c.random.IntN(6)
	c.pollUntil(ctx, r, func(a Answer) bool { return a.Step >= step })
	c.pollFor(ctx, r, delay)
	switch roll {
	case 0:
		c.cancel(ctx, r)
	case 1:
		c.promote(ctx, r)
	case 2:
		c.overtake(ctx, r.Add)
	}
	c.follow(ctx, r)
}

// removeDuringGate lets the new upstream start only once the old one's removal has ended.
func (c *client) removeDuringGate(ctx context.Context) {
	u := c.bindBeside(c.live[1:])
	r := c.offer(ctx, &Request{Remove: c.live[:1]}, u, stages{deadline: endless})
	c.pollUntil(ctx, r, func(a Answer) bool { return a.AtGate })
	c.overtake(ctx, c.live[0])
	c.poll(ctx, r)
	u.start()
	c.follow(ctx, r)
}

// removeDuringRollout removes one old upstream or both, in a step that lasts until that has ended.
func (c *client) removeDuringRollout(ctx context.Context) {
	removed, finish := 1+c.random.IntN(2), pick(c.random, []func(context.Context, *Request){c.cancel, c.promote})
	r := c.offer(ctx, &Request{Remove: c.live}, c.startBeside(c.live[1:]), stages{stepTime: endless})
	if !c.pollUntil(ctx, r, func(a Answer) bool { return a.Step > 0 }) {
		return
	}
	c.overtake(ctx, c.live[:removed]...)
	c.poll(ctx, r)
	if removed == len(c.live) {
		// A cancel could now leave no upstream.
		finish = c.promote
	}
	finish(ctx, r)
	c.follow(ctx, r)
}

// takeOutAndBack drains an upstream's host, or gives it a weight of 0, and then undoes that.
func (c *client) takeOutAndBack(ctx context.Context) {
	address, host := c.live[0], hostOf(c.live[0]).String()
	out := func(body *lbr.Request) { body.RemoveUpstreams, body.DrainHost = nil, host }
	back := func(body *lbr.Request) { body.AddUpstreams, body.UndrainHost = nil, host }
	if c.random.IntN(2) == 0 {
		out, back = func(body *lbr.Request) {
			body.RemoveUpstreams, body.AddUpstreams = nil, []lbr.Upstream{{Address: address, Weight: lbr.NewWeight(0)}}
		}, func(*lbr.Request) {}
	}
	complete := func(r *Request, edit func(*lbr.Request)) {
		r.Path = "/" + c.service
		c.post(ctx, r, stages{}.addTo, edit)
		c.follow(ctx, r)
		c.read(ctx)
	}
	complete(&Request{Remove: []string{address}}, out)
	// Calls need the time to reach the upstream, if a proxy still routes to it.
	time.Sleep(50 * callTime)
	complete(&Request{Add: address, Gated: true}, back)
}

func hostOf(address string) netip.Addr { return netip.MustParseAddrPort(address).Addr() }

// bindBeside returns a new upstream on a host that has none of these. It refuses connections, or fails its health check.
func (c *client) bindBeside(others []string) *upstream {
	host := hosts[0]
	if slices.ContainsFunc(others, func(address string) bool { return hostOf(address) == host }) {
		host = hosts[1]
	}
	u := c.load.newUpstream(host)
	if c.random.IntN(2) == 0 {
		u.listen()
	}
	return u
}

func (c *client) startBeside(others []string) *upstream {
	u := c.bindBeside(others)
	u.start()
	return u
}

// offer posts a request that adds an upstream, through the gate and any rollout.
func (c *client) offer(ctx context.Context, r *Request, u *upstream, s stages) *Request {
	r.Path, r.Add, r.Gated = "/"+c.service, u.addr, true
	c.post(ctx, r, s.addTo)
	return r
}

// overtake removes upstreams while an earlier request is open. It waits for that until the checker would call the wait too long.
func (c *client) overtake(ctx context.Context, addresses ...string) {
	r := &Request{Path: "/" + c.service, Remove: addresses}
	c.post(ctx, r)
	c.pollUntil(ctx, r, func(a Answer) (late bool) {
		c.load.note(func(h *History) { late = h.longestCalm(Span{r.Posted, a.At}) > longestRemoval })
		return late
	})
}

func (c *client) promote(ctx context.Context, r *Request) {
	c.recordAnswer(ctx, r, http.MethodPost, "/request/promote/"+r.ID, nil)
}

// follow waits for the end of a request and of those after it. It cancels a slow rollout once the load stops.
func (c *client) follow(ctx context.Context, r *Request) {
	if c.pollUntil(ctx, r, func(Answer) bool { return r.Version == Bad && c.load.stopping.Load() }) {
		c.cancel(ctx, r)
	}
	for _, r := range c.requests[slices.Index(c.requests, r):] {
		c.await(ctx, r)
	}
	c.steps.Add(1)
}

// pollUntil reports whether the latest answer came to meet a condition before the request ended.
func (c *client) pollUntil(ctx context.Context, r *Request, met func(Answer) bool) bool {
	for _, ended := r.ending(); !ended && ctx.Err() == nil; _, ended = r.ending() {
		if met(r.Answers[len(r.Answers)-1]) {
			return true
		}
		c.poll(ctx, r)
	}
	return false
}

func (c *client) pollFor(ctx context.Context, r *Request, duration time.Duration) {
	until := c.load.Now() + duration
	c.pollUntil(ctx, r, func(a Answer) bool { return a.At >= until })
}

func (c *client) poll(ctx context.Context, r *Request) {
	c.recordAnswer(ctx, r, http.MethodGet, "/request/"+r.ID+"?wait=200ms", nil)
}
