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

// callCounts is how calls ended, as their client saw it.
type callCounts struct {
	calls, failed int
	// served counts the successes by node.
	served map[string]int
	// unexpected is the first failure that no sick node accounts for.
	unexpected error
}

// since leaves out the calls of earlier counts.
func (t callCounts) since(earlier callCounts) callCounts {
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
	total callCounts
}

func newTraffic(url string) *traffic {
	return &traffic{
		url: url, cancel: func() {}, total: callCounts{served: map[string]int{}},
		client: &http.Client{Timeout: waitTimeout, Transport: &http.Transport{MaxIdleConnsPerHost: callsPerSecond}},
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
	t.total.unexpected = cmp.Or(t.total.unexpected, err)
}

func (t *traffic) counts() callCounts {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.total.since(callCounts{})
}

// sample waits until there have been a second's worth of calls since the earlier counts,
// and each of the nodes has served some. It returns those calls.
func (t *traffic) sample(ctx context.Context, earlier callCounts, nodes []*node) (seen callCounts, err error) {
	err = await(ctx, func() error {
		seen = t.counts().since(earlier)
		for _, n := range nodes {
			if seen.unexpected == nil && (seen.calls < callsPerSecond || seen.served[n.name] == 0) {
				return fmt.Errorf("%s served %d of %d calls", n.name, seen.served[n.name], seen.calls)
			}
		}
		return nil
	})
	if seen.unexpected != nil {
		err = fmt.Errorf("a call failed: %w", seen.unexpected)
	}
	return seen, err
}
