// Package probe tries upstreams against a health check before they get calls.
// It dials only the addresses that it is given, and only for as long as it is asked to.
package probe

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const (
	// parallelTries is for each request, so that upstreams which hang delay no other request.
	parallelTries = 64
	// reportGap lets the results of many upstreams share a report.
	reportGap = 10 * time.Millisecond
	// mostFaults bounds a report. The worker shows only a few.
	mostFaults = 20
)

// Prober carries out probes. It is safe for concurrent use.
type Prober struct {
	send  func(events.ProbeReport)
	tasks sync.WaitGroup

	mu   sync.Mutex
	runs map[uint64]*run // by request
}

// run is the work for one request.
type run struct {
	// try starts to try an upstream, and stop ends all the tries.
	try    func(lbr.Upstream)
	stop   context.CancelFunc
	expiry *time.Timer
	// changed wakes the goroutine that reports.
	changed chan struct{}
	// results holds each address that has been started, under the prober's lock.
	results map[string]result
}

// result is zero until the first try has ended.
type result struct {
	passed bool
	fault  string
}

// New returns a prober that gives its reports, which have no Agent yet, to send.
func New(send func(events.ProbeReport)) *Prober {
	return &Prober{send: send, runs: map[uint64]*run{}}
}

// Handle starts, renews or ends the tries for a request, and does not wait for them. They also end with ctx.
func (p *Prober) Handle(ctx context.Context, probe events.Probe) {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := p.runs[probe.Request]
	if r != nil && (!r.expiry.Stop() || len(probe.Upstreams) == 0) {
		r.stop()
		delete(p.runs, probe.Request)
		r = nil
	}
	switch {
	case len(probe.Upstreams) == 0:
		return
	case r == nil:
		r = p.start(ctx, probe)
		p.runs[probe.Request] = r
	default:
		r.expiry.Reset(time.Duration(probe.For))
		// The worker may have missed the last report.
		r.notify()
	}
	for _, upstream := range probe.Upstreams {
		if _, started := r.results[upstream.Address]; !started {
			r.results[upstream.Address] = result{}
			r.try(upstream)
		}
	}
}

// Wait returns once all tries have ended.
func (p *Prober) Wait() { p.tasks.Wait() }

func (p *Prober) start(ctx context.Context, probe events.Probe) *run {
	ctx, stop := context.WithCancel(ctx)
	r := &run{stop: stop, expiry: time.AfterFunc(time.Duration(probe.For), stop), changed: make(chan struct{}, 1), results: map[string]result{}}
	slots := make(chan struct{}, parallelTries)
	r.try = func(upstream lbr.Upstream) {
		p.tasks.Go(func() { p.tryUntilPassed(ctx, r, slots, probe, upstream) })
	}
	p.tasks.Go(func() { p.report(ctx, probe.Request, r) })
	return r
}

func (p *Prober) tryUntilPassed(ctx context.Context, r *run, slots chan struct{}, probe events.Probe, upstream lbr.Upstream) {
	for {
		slots <- struct{}{}
		fault := try(ctx, probe.Protocol, probe.Check, upstream)
		<-slots
		if ctx.Err() != nil {
			return
		}
		p.record(r, upstream.Address, result{passed: fault == "", fault: fault})
		if fault == "" || backoff.Sleep(ctx, time.Duration(probe.Check.Interval)) != nil {
			return
		}
	}
}

func (p *Prober) record(r *run, address string, latest result) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if r.results[address] != latest {
		r.results[address] = latest
		r.notify()
	}
}

func (r *run) notify() {
	select {
	case r.changed <- struct{}{}:
	default:
	}
}

// report sends each change of a run's results, and drops the run when it ends.
func (p *Prober) report(ctx context.Context, request uint64, r *run) {
	for ctx.Err() == nil {
		select {
		case <-r.changed:
			p.send(p.reportOf(request, r))
			_ = backoff.Sleep(ctx, reportGap)
		case <-ctx.Done():
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	r.expiry.Stop()
	if p.runs[request] == r {
		delete(p.runs, request)
	}
}

func (p *Prober) reportOf(request uint64, r *run) events.ProbeReport {
	p.mu.Lock()
	defer p.mu.Unlock()
	report := events.ProbeReport{Request: request, Faults: map[string]string{}}
	for _, address := range slices.Sorted(maps.Keys(r.results)) {
		switch last := r.results[address]; {
		case last.passed:
			report.Passed = append(report.Passed, address)
		case last.fault != "" && len(report.Faults) < mostFaults:
			report.Faults[address] = last.fault
		}
	}
	return report
}
