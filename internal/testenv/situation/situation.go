// Package situation plays faults of overload and slowness on real sockets, for tests and benchmarks of a proxy.
package situation

import (
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

// Situation is a service under steady load, and a fault.
type Situation struct {
	// Name is fit for a service's id, and Title for a person.
	Name, Title string
	Nodes       int

	workers int
	service time.Duration // the mean time to serve a call
	// crashQueue, if positive, makes the nodes fragile: a queue slows them, and one this long crashes them.
	crashQueue int
	rate       float64       // calls a second
	patience   time.Duration // after which callers hang up, unless zero

	fault fault
	// shared gives the fault to every node, and not only the first.
	shared bool
	timing
}

// timing is how long each part of a situation lasts.
type timing struct {
	warmUp, during time.Duration
	// If after is positive, the calls of that time are counted too. It starts once settle has passed since the fault.
	settle, after time.Duration
	crash         time.Duration // how long a crashed node stays down
}

// HasAfter reports whether [Result.After] is measured.
func (s Situation) HasAfter() bool { return s.after > 0 }

// All returns the situations at full length. The longest takes a little over three minutes.
func All() []Situation {
	const ms = time.Millisecond
	minute := timing{warmUp: 10 * time.Second, during: time.Minute, crash: 10 * time.Second}
	hiccup := minute
	hiccup.during, hiccup.settle, hiccup.after = 20*time.Second, 40*time.Second, 2*time.Minute
	return []Situation{
		{
			Name: "survivor", Title: "one of 2 busy nodes answers 500, and callers hang up at 2 s", timing: minute,
			Nodes: 2, workers: 4, service: 80 * ms, rate: 70, patience: 2 * time.Second, fault: fault{status: http.StatusInternalServerError},
		},
		{
			Name: "flaky", Title: "one of 3 busy, fragile nodes fails 10% of its calls", timing: minute,
			Nodes: 3, workers: 4, service: 80 * ms, crashQueue: 100, rate: 125, fault: fault{errors: 0.1},
		},
		{
			Name: "hiccup", Title: "one of 6 busy, fragile nodes is 5 times slower", timing: hiccup,
			Nodes: 6, workers: 2, service: 80 * ms, crashQueue: 60, rate: 135, fault: fault{slowdown: 5},
		},
		{
			Name: "slowed", Title: "every call goes from 5 ms to 20 s, with workers to spare", timing: minute,
			Nodes: 3, workers: 1000, service: 5 * ms, rate: 20, fault: fault{delay: 20 * time.Second}, shared: true,
		},
		{
			Name: "throttled", Title: "one of 3 nodes answers 429 at once", timing: minute,
			Nodes: 3, workers: 1000, service: 120 * ms, rate: 50, fault: fault{status: http.StatusTooManyRequests},
		},
	}
}

// Short returns the situation with the same load, cut to at most 20 s.
func (s Situation) Short() Situation {
	s.warmUp, s.during, s.crash = 2*time.Second, 8*time.Second, 2*time.Second
	s.fault.delay /= 8
	if s.HasAfter() {
		s.settle, s.after = 6*time.Second, 4*time.Second
	}
	return s
}

// Result is the percent of calls that succeeded, by when they started.
type Result struct{ During, After float64 }

// Play makes calls to the URL on schedule, however slowly earlier ones are answered, and gives the
// nodes their fault meanwhile. The calls depend only on the seed, so two proxies can meet the same ones.
func (s Situation) Play(ctx context.Context, url string, nodes []*Node, seed uint64) (Result, error) {
	client := &http.Client{Timeout: s.patience, Transport: &http.Transport{MaxIdleConnsPerHost: 256}}
	defer client.CloseIdleConnections()
	faultEnd, began := s.warmUp+s.during, time.Now()
	for i, n := range nodes {
		if i == 0 || s.shared {
			n.planFault(s.fault, began.Add(s.warmUp), began.Add(faultEnd))
		}
	}

	var before, during, after, uncounted counts
	var open sync.WaitGroup
	random := rand.New(rand.NewPCG(seed, 0))
	for due := time.Duration(0); due < faultEnd+s.settle+s.after && sleep(ctx, due-time.Since(began)); {
		const sigma = 0.5
		cost, luck := math.Exp(sigma*random.NormFloat64()-sigma*sigma/2), random.Float64()
		part := &uncounted
		switch {
		case due < s.warmUp:
			part = &before
		case due < faultEnd:
			part = &during
		case due >= faultEnd+s.settle:
			part = &after
		}
		open.Go(func() { part.add(call(ctx, client, url, cost, luck)) })
		due += time.Duration(random.ExpFloat64() / s.rate * float64(time.Second))
	}
	open.Wait()
	if ctx.Err() == nil && before.percent() < 50 {
		return Result{}, fmt.Errorf("%s: only %.0f%% of calls succeed before the fault", s.Name, before.percent())
	}
	return Result{During: during.percent(), After: after.percent()}, ctx.Err()
}

// call uses a method that no proxy sends twice, and reports whether it succeeded.
func call(ctx context.Context, client *http.Client, url string, cost, luck float64) bool {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, nil)
	if err != nil {
		return false
	}
	request.Header.Set(costHeader, strconv.FormatFloat(cost, 'f', -1, 64))
	request.Header.Set(luckHeader, strconv.FormatFloat(luck, 'f', -1, 64))
	response, err := client.Do(request)
	if err != nil {
		return false
	}
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, response.Body)
	return err == nil && response.StatusCode == http.StatusOK
}

type counts struct{ calls, successes atomic.Int64 }

func (c *counts) add(succeeded bool) {
	c.calls.Add(1)
	if succeeded {
		c.successes.Add(1)
	}
}

func (c *counts) percent() float64 {
	return 100 * float64(c.successes.Load()) / float64(max(c.calls.Load(), 1))
}

// sleep returns false if ctx ends first.
func sleep(ctx context.Context, pause time.Duration) bool {
	select {
	case <-time.After(pause):
		return true
	case <-ctx.Done():
		return false
	}
}
