package measure

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/bench/internal/figure"
	"github.com/ballast-lb/ballast/bench/internal/rig"
	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/balancer"
	library "github.com/ballast-lb/ballast/pkg/balancer/fleet"
)

const (
	weighedServices, clientsEach = 100, 10
	// callEvery gives each client something to tell in each of its reports, which go out every 250 ms.
	callEvery = 50 * time.Millisecond
	// One node of each service starts to fail, at some time in faultSpread after the warm-up.
	weightsWarmUp, faultSpread, weightsTail = 3 * time.Second, 4 * time.Second, 2 * time.Second
)

// weights has 1,000 users of the library, each with its own connection, report to health-stats. It times
// a node's first failed call until each client of that service hears that the node has lost half its weight.
func (r *run) weights(ctx context.Context) error {
	median, p99 := r.Figure("from outcome to weight, median", "ms"), r.Figure("from outcome to weight, p99", "ms")
	statsCPU, brokerCPU := r.Figure("health-stats, CPU", "% of a core"), r.Figure("the broker, CPU", "% of a core")
	err := r.inTurn(func() error {
		defer r.lab.Clear()
		services := newFleet([]string{"127.0.0.1:1", "127.0.0.1:2", "127.0.0.1:3"}, weighedServices, 3).services()
		broker, stats, err := r.startApart(ctx, services)
		if err != nil {
			return err
		}
		clients, err := r.joinClients(ctx, broker.NATS, services)
		if err != nil {
			return err
		}
		var statsUsed time.Duration
		began := time.Now()
		brokerUsed, err := rig.CPUDuring(func() (err error) {
			statsUsed, err = rig.CPUDuring(func() error { return makeCalls(ctx, clients) }, stats.Process)
			return err
		}, broker.Process)
		statsCPU.Add(100 * statsUsed.Seconds() / time.Since(began).Seconds())
		brokerCPU.Add(100 * brokerUsed.Seconds() / time.Since(began).Seconds())

		delays := make([]float64, len(clients))
		for i, c := range clients {
			delays[i] = c.delay()
		}
		median.Add(figure.Median(delays))
		p99.Add(figure.Percentile(delays, 99))
		return err
	})
	r.AtMost("ms from outcome to weight, p99", p99.Median(), 500)
	r.AtMost("% of a core for health-stats", statsCPU.Median(), 50)
	return err
}

// startApart gives the broker and health-stats a process each. The health-stats inside `serve` only stands by.
func (r *run) startApart(ctx context.Context, services []rig.Service) (broker, stats *rig.Ballast, err error) {
	if broker, err = r.lab.Ballast(ctx, "nats"); err != nil {
		return nil, nil, err
	}
	url := "BALLAST_NATS_URL=nats://" + broker.NATS
	if stats, err = r.lab.Ballast(ctx, "health-stats", url); err != nil {
		return nil, nil, err
	}
	rest, err := r.lab.Ballast(ctx, "serve", url)
	if err != nil {
		return nil, nil, err
	}
	return broker, stats, rest.Add(ctx, services)
}

// outbreak is the fault of one service's node, as its clients share it.
type outbreak struct {
	node  string
	after time.Duration

	mu           sync.Mutex
	firstFailure time.Time
}

type reporter struct {
	*outbreak
	balancer *balancer.Balancer
	// heard is under the outbreak's lock.
	heard time.Time
}

func (r *run) joinClients(ctx context.Context, addr string, services []rig.Service) (clients []*reporter, err error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	outbreaks := make([]*outbreak, len(services))
	for i, service := range services {
		outbreaks[i] = &outbreak{node: service.Upstreams[0], after: weightsWarmUp + rand.N(faultSpread)}
	}
	for i := range len(services) * clientsEach {
		conn, err := nats.Connect("nats://" + addr)
		if err != nil {
			return nil, err
		}
		r.lab.Defer(conn.Close)
		name := services[i%len(services)].Name
		c := &reporter{outbreak: outbreaks[i%len(services)], balancer: balancer.New(nil, balancer.Config{})}
		member, err := library.Join(conn, name, c.balancer)
		if err != nil {
			return nil, err
		}
		r.lab.Defer(member.Leave)
		_, err = conn.Subscribe(events.WeightsSubject(name), c.hear)
		if err = errors.Join(err, member.Wait(ctx)); err != nil {
			return nil, err
		}
		clients = append(clients, c)
	}
	return clients, nil
}

// makeCalls has the clients take turns. A call goes nowhere: only its outcome matters.
func makeCalls(ctx context.Context, clients []*reporter) error {
	turns := time.NewTicker(callEvery / clientsEach)
	defer turns.Stop()
	for began, turn := time.Now(), 0; time.Since(began) < weightsWarmUp+faultSpread+weightsTail && ctx.Err() == nil; turn++ {
		<-turns.C
		for _, c := range clients[turn%clientsEach*weighedServices:][:weighedServices] {
			call, err := c.balancer.Pick()
			if err != nil {
				return err
			}
			call.Done(c.outcome(call.Node(), time.Since(began)))
		}
	}
	return ctx.Err()
}

func (o *outbreak) outcome(node string, now time.Duration) balancer.Outcome {
	if node != o.node || now < o.after {
		return balancer.Success
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.firstFailure.IsZero() {
		o.firstFailure = time.Now()
	}
	return balancer.Failure
}

func (c *reporter) hear(msg *nats.Msg) {
	var weights events.Weights
	if events.Decode(msg.Data, &weights) != nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, node := range weights.Nodes {
		halved := node.Upstream == c.node && node.Weight < 0.5/float64(len(weights.Nodes))
		if halved && c.heard.IsZero() && !c.firstFailure.IsZero() {
			c.heard = time.Now()
		}
	}
}

// delay is infinite for a client that never heard.
func (c *reporter) delay() float64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.heard.IsZero() {
		return math.Inf(1)
	}
	return milliseconds(c.heard.Sub(c.firstFailure))
}
