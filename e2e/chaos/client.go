package chaos

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// apiClient gives up soon on an ingest that is paused, so that the other is tried.
var apiClient = &http.Client{Timeout: 3 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: 32}}

// client is the scheduler of one service.
type client struct {
	load    *Load
	random  *rand.Rand
	service string
	// groups are the service's groups beside the default one.
	groups []string

	requests []*Request
	// reviewed counts the requests that were asked about again, and forgotten those that a lost store took with it.
	reviewed, forgotten int
	// reviews is the load's count of that name, as of the last review.
	reviews int64
	live    []string
	steps   atomic.Int64
	heard   atomic.Value // a string, for a report that the client is stuck
}

// ask repeats a call, on any ingest, until it gets 200 or 404 or ctx ends.
func ask[Body any](ctx context.Context, c *client, method, path string, body []byte) (decoded Body, found bool) {
	for ctx.Err() == nil {
		// How often a call is repeated must not change what the seed makes of later requests.
		ingest := c.load.ingests[rand.IntN(len(c.load.ingests))]
		status, answer, err := fetch(ctx, apiClient, method, ingest+path, bytes.NewReader(body))
		c.heard.Store(fmt.Sprintf("%s %s gave %d %.300s (%v)", method, path, status, answer, err))
		if err == nil && (status == http.StatusNotFound || status == http.StatusOK && json.Unmarshal(answer, &decoded) == nil) {
			return decoded, status == http.StatusOK
		}
		time.Sleep(50 * time.Millisecond)
	}
	return decoded, false
}

func (c *client) recordAnswer(ctx context.Context, r *Request, method, path string, body []byte) {
	if response, _ := ask[lbr.Response](ctx, c, method, path, body); ctx.Err() == nil {
		r.Answers = append(r.Answers, answerOf(response, c.load.Now()))
	}
}

func answerOf(response lbr.Response, at Moment) Answer {
	return Answer{
		At: at, State: response.State, Message: response.Message, Warnings: response.Warnings,
		AtGate: response.Waiting != nil && len(response.Waiting.Upstreams) > 0,
		Step:   1 + slices.IndexFunc(response.Rollout, func(step lbr.RolloutStep) bool { return step.State == lbr.StepWatching }),
	}
}

// nextUpstream is the one that the client's next request adds.
func (c *client) nextUpstream() string { return c.load.upstreams[len(c.requests)%upstreams] }

// post sends a request, after any edits to its usual body.
func (c *client) post(ctx context.Context, r *Request, edits ...func(*lbr.Request)) {
	r.ID, r.Service, r.Posted = fmt.Sprint(c.service, "-", len(c.requests)), c.service, c.load.Now()
	service := api.Service(c.service)
	service.BasePath, service.Groups = r.Path, append(service.Groups, c.groups...)
	body := api.Delete(r.ID, service)
	if !r.Delete {
		body = api.Remove(r.ID, service, r.Remove...)
	}
	if r.Add != "" {
		body.AddUpstreams = api.Upstreams(r.Add)
	}
	for _, edit := range edits {
		edit(&body)
	}
	c.requests = append(c.requests, r)
	c.load.note(func(h *History) { h.Requests = append(h.Requests, r) })
	c.recordAnswer(ctx, r, http.MethodPost, "/request", api.JSON(body))
}

func (c *client) cancel(ctx context.Context, r *Request) {
	r.Withdrawn = true
	c.recordAnswer(ctx, r, http.MethodDelete, "/request/"+r.ID, nil)
}

func (c *client) await(ctx context.Context, r *Request) {
	for _, ended := r.ending(); !ended && ctx.Err() == nil; _, ended = r.ending() {
		c.recordAnswer(ctx, r, http.MethodGet, "/request/"+r.ID+"?wait=1s", nil)
	}
}

// deploy posts a few requests, each of which removes what the one before it added, so that their order shows.
func (c *client) deploy(ctx context.Context) {
	var batch []*Request
	for replaced := c.live; len(batch) == 0 || len(batch) < 4 && c.random.IntN(3) > 0; {
		r := &Request{Path: "/" + c.service, Add: c.nextUpstream(), Remove: replaced, Withdrawn: len(c.live) > 0 && c.random.IntN(8) == 0}
		c.post(ctx, r)
		if r.Withdrawn {
			c.cancel(ctx, r)
		}
		batch, replaced = append(batch, r), []string{r.Add}
	}
	for _, r := range batch {
		c.await(ctx, r)
		c.live = r.apply(c.live)
		c.load.probe(c.service)
	}
	// An older answer would come from a copy that lags.
	last := batch[len(batch)-1]
	c.recordAnswer(ctx, last, http.MethodGet, "/request/"+last.ID, nil)
	c.read(ctx)
	c.steps.Add(1)
}

func (c *client) read(ctx context.Context) {
	var state lbr.ServiceState
	if c.random.IntN(10) > 0 {
		state, _ = ask[lbr.ServiceState](ctx, c, http.MethodGet, "/state/"+c.service, nil)
	} else {
		states, _ := ask[[]lbr.ServiceState](ctx, c, http.MethodGet, "/state", nil)
		if i := slices.IndexFunc(states, func(s lbr.ServiceState) bool { return s.Service.ID == c.service }); i >= 0 {
			state = states[i]
		}
	}
	c.load.note(func(h *History) {
		h.Readings = append(h.Readings, Reading{c.service, len(c.requests), addresses(state)})
	})
}

func addresses(state lbr.ServiceState) (all []string) {
	for _, upstream := range lbr.InService(state.Upstreams) {
		all = append(all, upstream.Address)
	}
	return all
}

// race gives up the path that the service holds or, with none, asks for one that others want too.
func (c *client) race(ctx context.Context) {
	r := &Request{Path: fmt.Sprint("/prize-", c.random.IntN(prizes)), Delete: len(c.live) > 0, Contested: len(c.live) == 0}
	if r.Contested {
		r.Add = c.nextUpstream()
	}
	c.complete(ctx, r)
	c.steps.Add(1)
	time.Sleep(time.Duration(c.random.IntN(100)) * time.Millisecond)
}

func (c *client) complete(ctx context.Context, r *Request) {
	c.post(ctx, r)
	c.await(ctx, r)
	c.live = r.apply(c.live)
}

// review asks again about each request from an index on.
func (c *client) review(ctx context.Context, from int) {
	for _, r := range c.requests[from:] {
		c.recordAnswer(ctx, r, http.MethodGet, "/request/"+r.ID, nil)
	}
	c.reviewed = len(c.requests)
}

func (c *client) reviewIfAsked(ctx context.Context) {
	if asked := c.load.reviews.Load(); asked > c.reviews {
		c.reviews = asked
		c.review(ctx, c.reviewed)
	}
}
