package chaos

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"time"
)

// proxy is an agent's load balancer, and the calls that are due through it.
type proxy struct {
	agent, url string
	// due lists the services with a request that has ended since they were last called. The load's lock guards it.
	due []string
}

// AddProxy starts calls through an agent's proxy. They go on until the load ends, or remove is called.
func (l *Load) AddProxy(agent, url string) (remove func()) {
	p, removed := &proxy{agent: agent, url: url}, make(chan struct{})
	l.note(func(*History) { l.proxies[agent] = p })
	var calling sync.WaitGroup
	// Staged services have a caller of their own, since a rollout is judged by its calls.
	for _, next := range []func(*proxy) string{l.nextService, l.nextStaged} {
		calling.Go(func() {
			for ctx := l.t.Context(); ctx.Err() == nil && !l.stopping.Load(); {
				l.callService(ctx, p, next(p))
				select {
				case <-removed:
					return
				case <-time.After(callTime):
				}
			}
		})
	}
	l.running.Go(calling.Wait)
	return func() {
		l.note(func(*History) { delete(l.proxies, agent) })
		close(removed)
		calling.Wait()
	}
}

func (l *Load) allProxies() (all []*proxy) {
	l.note(func(*History) { all = slices.Collect(maps.Values(l.proxies)) })
	return all
}

// probe has every proxy call a service soon, to show whether it still routes to what a request has removed.
func (l *Load) probe(service string) {
	l.note(func(*History) {
		for _, p := range l.proxies {
			if !slices.Contains(p.due, service) {
				p.due = append(p.due, service)
			}
		}
	})
}

func (l *Load) nextService(p *proxy) string {
	service := l.clients[rand.IntN(deployers)].service
	l.note(func(*History) {
		if len(p.due) > 0 {
			service, p.due = p.due[0], p.due[1:]
		}
	})
	return service
}

func (l *Load) nextStaged(*proxy) string { return l.stagers()[rand.IntN(stagers)].service }

func (l *Load) callService(ctx context.Context, p *proxy, service string) {
	call := l.call(ctx, p, "/"+service)
	call.Service = service
	l.note(func(h *History) { h.Calls = append(h.Calls, call) })
}

func (l *Load) call(ctx context.Context, p *proxy, path string) Call {
	call := Call{Agent: p.agent, Span: Span{From: l.Now()}}
	status, body, err := fetch(ctx, l.caller, http.MethodGet, p.url+path, nil)
	call.Until = l.Now()
	// A 500 counts as an answer only if an upstream has signed it, as a bad version does.
	answered := status == http.StatusOK || status == http.StatusInternalServerError
	if err == nil && answered {
		_, err = fmt.Sscan(string(body), &call.Upstream, &call.Served)
	}
	if err != nil || !answered {
		call.Upstream, call.Failure = "", fmt.Sprint(status, " ", err)
	}
	return call
}
