package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"sync"
	"time"
)

const (
	callsPerSecond = 100
	// downloadEvery gives each node a few long calls at any moment.
	downloadEvery = 8
)

// tally is how calls ended, as their client saw it.
type tally struct {
	calls, failed int
	// served counts the successes by node.
	served map[string]int
	// stray is the first failure that no sick node accounts for.
	stray error
}

// since leaves out the calls of an earlier tally.
func (t tally) since(earlier tally) tally {
	t.calls, t.failed, t.served = t.calls-earlier.calls, t.failed-earlier.failed, maps.Clone(t.served)
	for name, count := range earlier.served {
		t.served[name] -= count
	}
	return t
}

// traffic calls the shop at a steady rate, and never retries.
type traffic struct {
	url     string
	client  *http.Client
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu    sync.Mutex
	total tally
}

func newTraffic(url string) *traffic {
	return &traffic{
		url: url, cancel: func() {}, total: tally{served: map[string]int{}},
		client: &http.Client{Timeout: patience, Transport: &http.Transport{MaxIdleConnsPerHost: callsPerSecond}},
	}
}

func (t *traffic) start(ctx context.Context) {
	ctx, t.cancel = context.WithCancel(ctx)
	t.running.Go(func() {
		ticker := time.NewTicker(time.Second / callsPerSecond)
		defer ticker.Stop()
		for i := 0; ctx.Err() == nil; i++ {
			url := t.url
			<-ticker.C
			if i%downloadEvery == 0 {
				url += downloadPath
			}
			t.running.Go(func() { t.record(t.call(ctx, url)) })
		}
	})
}

func (t *traffic) stop() {
	t.cancel()
	t.running.Wait()
	t.client.CloseIdleConnections()
}

func (t *traffic) call(ctx context.Context, url string) (node string, status int, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return "", 0, err
	}
	response, err := t.client.Do(request)
	if err != nil {
		return "", 0, err
	}
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, response.Body)
	return response.Header.Get(nodeHeader), response.StatusCode, err
}

func (t *traffic) record(node string, status int, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.total.calls++
	if err == nil && node == "" {
		err = fmt.Errorf("the load balancer answered %d", status)
	}
	if err == nil && status == http.StatusOK {
		t.total.served[node]++
		return
	}
	t.total.failed++
	t.total.stray = cmp.Or(t.total.stray, err)
}

func (t *traffic) tally() tally {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.total.since(tally{})
}

// sample waits until there have been a second's worth of calls since a tally,
// and each of the nodes has served some. It returns those calls.
func (t *traffic) sample(ctx context.Context, earlier tally, nodes []*node) (seen tally, err error) {
	err = await(ctx, func() error {
		seen = t.tally().since(earlier)
		for _, n := range nodes {
			if seen.stray == nil && (seen.calls < callsPerSecond || seen.served[n.name] == 0) {
				return fmt.Errorf("%s served %d of %d calls", n.name, seen.served[n.name], seen.calls)
			}
		}
		return nil
	})
	if seen.stray != nil {
		err = fmt.Errorf("a call failed: %w", seen.stray)
	}
	return seen, err
}
