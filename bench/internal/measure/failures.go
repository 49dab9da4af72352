package measure

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/bench/internal/figure"
	"github.com/ballast-lb/ballast/bench/internal/rig"
)

const (
	nodesPerSide = 3
	callPeriod   = 5 * time.Millisecond
	readTimeout  = 500 * time.Millisecond
	// One node is ill from faultStart for about five seconds.
	faultStart, scenarioEnd = 2 * time.Second, 16 * time.Second
)

// faultEnds has an entry for each repeat. They fall at different points of a peer's two seconds of ejection.
var faultEnds = []time.Duration{7000 * time.Millisecond, 6300 * time.Millisecond, 7700 * time.Millisecond}

var faults = []fault{
	{name: "is down", down: true},
	{name: "hangs", delay: time.Minute},
	{name: "fails every call", errors: 1},
	{name: "fails half its calls", errors: 0.5},
	{name: "is ten times slower", delay: 90 * time.Millisecond},
}

// caller makes one call through a balancer, and returns the node that answered.
type caller func(context.Context) (node string, err error)

// contender is a balancer, and how it did under one fault.
type contender struct {
	name                   string
	start                  func(ctx context.Context, service rig.Service) (caller, error)
	success, p99, recovery figure.Figure
}

// failures makes one of three nodes ill under a steady rate of calls. The load is light,
// so all balancers run at once, each with nodes of its own.
func (r *run) failures(ctx context.Context) error {
	rows := [][]string{{"One node of three", "Balancer", "Success, %", "p99, ms", "Time to recover, s"}}
	for _, f := range faults {
		var all []*contender
		for _, driver := range r.Drivers {
			all = append(all, &contender{name: "Ballast, " + driver, start: r.throughProxy(rig.Serve(driver))})
		}
		for _, s := range []side{bareNginx, bareHAProxy, caddy} {
			all = append(all, &contender{name: s.name, start: r.throughProxy(s.start)})
		}
		all = append(all, &contender{name: "kratos", start: r.throughKratos})
		for _, end := range faultEnds[:min(r.Repeats, len(faultEnds))] {
			f.end = end
			if err := r.scenario(ctx, f, all); err != nil {
				return err
			}
		}
		for _, c := range all {
			rows = append(rows, []string{f.name, c.name, c.success.String(), c.p99.String(), c.recovery.String()})
		}
	}
	r.Table(rows)
	return nil
}

func (r *run) scenario(ctx context.Context, f fault, all []*contender) (err error) {
	defer r.lab.Clear()
	var plays []func() error
	for _, c := range all {
		service, sick := rig.Service{Name: "service"}, &node{}
		for range nodesPerSide {
			if sick, err = startNode(r.lab); err != nil {
				return err
			}
			service.Upstreams = append(service.Upstreams, sick.addr)
		}
		call, err := c.start(ctx, service)
		if err != nil {
			return fmt.Errorf("start %s: %w", c.name, err)
		}
		plays = append(plays, func() error {
			calls, err := play(ctx, call, sick, f)
			if before := calls.between(0, faultStart).successPercent(); err == nil && before < 95 {
				err = fmt.Errorf("%s: only %.0f%% of calls succeed before the fault", c.name, before)
			}
			during := calls.between(faultStart, f.end)
			c.success.Add(during.successPercent())
			c.p99.Add(during.p99())
			c.recovery.Add(calls.recovery(sick.addr, f.end))
			return err
		})
	}
	var playing errgroup.Group
	for _, play := range plays {
		playing.Go(play)
	}
	return playing.Wait()
}

// play starts calls on schedule, however slowly earlier ones are answered.
func play(ctx context.Context, call caller, sick *node, f fault) (history, error) {
	calls := make(history, scenarioEnd/callPeriod)
	var open sync.WaitGroup
	defer open.Wait()
	began := time.Now()
	for i := range calls {
		due := time.Duration(i) * callPeriod
		err := rig.Sleep(ctx, due-time.Since(began))
		switch due {
		case faultStart:
			err = sick.suffer(f)
		case f.end:
			err = sick.suffer(fault{})
		default:
		}
		if err != nil {
			return calls, err
		}
		open.Go(func() {
			node, err := call(ctx)
			calls[i] = outcome{node: node, succeeded: err == nil, latency: time.Since(began) - due}
		})
	}
	return calls, nil
}

func (r *run) throughProxy(start rig.Starter) func(context.Context, rig.Service) (caller, error) {
	return func(ctx context.Context, service rig.Service) (caller, error) {
		proxy, err := start(r.lab, ctx, rig.Setup{Services: []rig.Service{service}, ReadTimeout: readTimeout})
		client := r.newClient(10 * readTimeout)
		return func(ctx context.Context) (string, error) { return post(ctx, client, proxy.Addr+service.Path()) }, err
	}
}

// throughKratos tries another node only if it could not connect, as the proxies do.
func (r *run) throughKratos(_ context.Context, service rig.Service) (caller, error) {
	selector, client := r.Kratos(service.Upstreams), r.newClient(readTimeout)
	return func(ctx context.Context) (answer string, err error) {
		var tried []string
		for range nodesPerSide {
			err = selector.Call(ctx, tried, func(node string) (err error) {
				tried = append(tried, node)
				answer, err = post(ctx, client, node+service.Path())
				return err
			})
			if failure, ok := errors.AsType[*net.OpError](err); !ok || failure.Op != "dial" {
				break
			}
		}
		return answer, err
	}, nil
}

func (r *run) newClient(timeout time.Duration) *http.Client {
	client := &http.Client{Timeout: timeout, Transport: &http.Transport{MaxIdleConnsPerHost: rig.Clients}}
	r.lab.Defer(client.CloseIdleConnections)
	return client
}

// post uses a method that no side sends twice.
func post(ctx context.Context, client *http.Client, target string) (node string, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+target, nil)
	if err != nil {
		return "", err
	}
	response, err := client.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = errors.New(response.Status)
	}
	return string(body), err
}
