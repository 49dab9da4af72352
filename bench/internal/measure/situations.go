package measure

import (
	"context"
	"fmt"
	"math/rand/v2"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/bench/internal/rig"
	"github.com/ballast-lb/ballast/internal/testenv/situation"
)

// situations plays each situation through the builtin proxy with default settings, and with round robin. The load is
// light and the longest lasts three minutes, so all run at once and only once, each with nodes of its own.
func (r *run) situations(ctx context.Context) error {
	all, seed := situation.All(), rand.Uint64N(1000)
	var results [2][]situation.Result
	var plays []func() error
	for side, settings := range [][]string{nil, {"BALLAST_POLICY=round-robin"}} {
		proxy, err := r.lab.Ballast(ctx, "serve", settings...)
		if err != nil {
			return err
		}
		results[side] = make([]situation.Result, len(all))
		for i, s := range all {
			nodes, service, err := r.startNodes(s)
			if err == nil {
				err = proxy.Add(ctx, []rig.Service{service})
			}
			if err != nil {
				return err
			}
			plays = append(plays, func() (err error) {
				results[side][i], err = s.Play(ctx, "http://"+proxy.Addr+service.Path(), nodes, seed)
				return err
			})
		}
	}
	var playing errgroup.Group
	for _, play := range plays {
		playing.Go(play)
	}
	if err := playing.Wait(); err != nil {
		return err
	}

	rows := [][]string{{fmt.Sprint("Success in percent, with seed ", seed), "Round robin", "Default"}}
	compare := func(name, title string, ours, roundRobin float64) {
		rows = append(rows, []string{title, fmt.Sprintf("%.1f", roundRobin), fmt.Sprintf("%.1f", ours)})
		r.AtLeast("points above round robin: "+name, ours-roundRobin, -1)
	}
	for i, s := range all {
		compare(s.Name, s.Title, results[0][i].During, results[1][i].During)
		if s.HasAfter() {
			compare("after "+s.Name, "the same, from 40 to 160 s after the fault", results[0][i].After, results[1][i].After)
		}
	}
	r.Table(rows)
	return nil
}

func (r *run) startNodes(s situation.Situation) (nodes []*situation.Node, service rig.Service, err error) {
	service = rig.Service{Name: s.Name, Upstreams: make([]string, s.Nodes)}
	for i := range service.Upstreams {
		if err := r.lab.FreeAddrs(&service.Upstreams[i]); err != nil {
			return nil, service, err
		}
		node, err := s.StartNode(service.Upstreams[i])
		if err != nil {
			return nil, service, err
		}
		r.lab.Defer(node.Stop)
		nodes = append(nodes, node)
	}
	return nodes, service, nil
}
