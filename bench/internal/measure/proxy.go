package measure

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/bench/internal/figure"
	"github.com/ballast-lb/ballast/bench/internal/rig"
)

// traffic is how one proxy does under all the small calls that it can take.
type traffic struct{ rate, p99, cost figure.Figure }

// proxy sends calls over kept connections to one service of three upstreams.
func (r *run) proxy(ctx context.Context) error {
	ring, err := r.lab.FastBackends(ctx)
	if err != nil {
		return err
	}
	sides := []side{builtinDriver, caddy, nginxDriver, bareNginx, builtinDriver.overHTTPS(), caddy.overHTTPS()}
	found := make([]traffic, len(sides))
	var steps []func() error
	for i, s := range sides {
		f, err := r.startFleet(ctx, s, ring, 1, len(ring))
		if err != nil {
			return err
		}
		steps = append(steps, func() error { return found[i].sample(ctx, f.proxy, f.service(0)) })
	}
	if err := r.inTurn(steps...); err != nil {
		return err
	}
	rows := [][]string{{"Proxy", "Calls/s", "p99, ms", "CPU a call, µs"}}
	for i, s := range sides {
		rows = append(rows, []string{s.name, found[i].rate.String(), found[i].p99.String(), found[i].cost.String()})
	}
	r.Table(rows)
	r.AtLeast("calls/s, builtin / Caddy", figure.Ratio(&found[0].rate, &found[1].rate), 1.2)
	r.AtMost("p99, builtin / Caddy", figure.Ratio(&found[0].p99, &found[1].p99), 1)
	r.AtLeast("calls/s, builtin / bare nginx", figure.Ratio(&found[0].rate, &found[3].rate), 0.65)
	r.AtLeast("calls/s over HTTP/2 and TLS, builtin / Caddy", figure.Ratio(&found[4].rate, &found[5].rate), 1.2)
	r.AtLeast("calls/s, nginx / bare nginx", figure.Ratio(&found[2].rate, &found[3].rate), 0.85)
	return nil
}

// streams is how many clients share an HTTP/2 connection.
const streams = 8

// clientConn is a client's connection.
type clientConn interface {
	Get(path string) (string, error)
	Close() error
}

func (t *traffic) sample(ctx context.Context, proxy rig.Proxy, service rig.Service) (err error) {
	var conns [rig.Clients]clientConn
	for i := range conns {
		switch {
		case proxy.TLSAddr == "":
			conns[i], err = rig.Dial(proxy.Addr)
		case i%streams == 0:
			conns[i], err = rig.DialHTTP2(ctx, proxy.TLSAddr)
		default:
			conns[i] = conns[i-1]
		}
		if err != nil {
			return err
		}
		defer conns[i].Close()
	}
	var latencies [rig.Clients][]float64
	path := service.Path()
	used, err := rig.CPUDuring(func() error {
		_, rate, err := saturate(ctx, func(_ context.Context, client, _ int) error {
			began := time.Now()
			upstream, err := conns[client].Get(path)
			latencies[client] = append(latencies[client], milliseconds(time.Since(began)))
			if err == nil && !slices.Contains(service.Upstreams, upstream) {
				err = fmt.Errorf("%q is no upstream's answer", upstream)
			}
			return err
		})
		t.rate.Add(rate)
		return err
	}, proxy.Process)
	all := slices.Concat(latencies[:]...)
	t.p99.Add(figure.Percentile(all, 99))
	t.cost.Add(1000 * milliseconds(used) / float64(len(all)))
	return err
}
