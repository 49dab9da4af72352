package measure

import (
	"context"
	"fmt"
	"math/rand/v2"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/bench/internal/rig"
	"github.com/ballast-lb/ballast/internal/testenv/situation"
)

// situations plays each situation through each driver with default settings, and with round robin. The load is
// light and the longest lasts three minutes, so all run at once and only once, each with nodes of its own.
func (r *run) situations(ctx context.Context) error {
	all, seed := situation.All(), rand.Uint64N(1000)
	type comparison struct{ roundRobin, ours *situationSide }
	var pairs []comparison
	for _, driver := range r.Drivers {
		evenly := "BALLAST_PROXY_WEIGHTS=false"
		if driver == "builtin" {
			evenly = "BALLAST_POLICY=round-robin"
		}
		roundRobin, err := r.startSituations(ctx, all, "BALLAST_DRIVER="+driver, evenly)
		if err != nil {
			return err
		}
		ours, err := r.startSituations(ctx, all, "BALLAST_DRIVER="+driver)
		if err != nil {
			return err
		}
		pairs = append(pairs, comparison{roundRobin, ours})
	}
	var playing errgroup.Group
	for _, pair := range pairs {
		pair.roundRobin.play(ctx, &playing, all, seed)
		pair.ours.play(ctx, &playing, all, seed)
	}
	if err := playing.Wait(); err != nil {
		return err
	}

	rows := [][]string{{fmt.Sprint("Success in percent, with seed ", seed)}}
	for _, driver := range r.Drivers {
		rows[0] = append(rows[0], driver+", round robin", driver+", default")
	}
	compare := func(name, title string, figure func(*situationSide) float64) {
		row := []string{title}
		for i, pair := range pairs {
			roundRobin, ours := figure(pair.roundRobin), figure(pair.ours)
			row = append(row, fmt.Sprintf("%.1f", roundRobin), fmt.Sprintf("%.1f", ours))
			r.AtLeast(fmt.Sprintf("points above round robin on %s: %s", r.Drivers[i], name), ours-roundRobin, -1)
		}
		rows = append(rows, row)
	}
	for i, s := range all {
		compare(s.Name, s.Title, func(side *situationSide) float64 { return side.results[i].During })
		if s.HasAfter() {
			compare("after "+s.Name, "the same, from 40 to 160 s after the fault", func(side *situationSide) float64 { return side.results[i].After })
		}
	}
	r.Table(rows)
	return nil
}

// situationSide is one proxy. Each list has an entry for each situation.
type situationSide struct {
	urls    []string
	nodes   [][]*situation.Node
	results []situation.Result
}

func (r *run) startSituations(ctx context.Context, all []situation.Situation, settings ...string) (*situationSide, error) {
	proxy, err := r.lab.Ballast(ctx, "serve", settings...)
	if err != nil {
		return nil, err
	}
	side := &situationSide{results: make([]situation.Result, len(all))}
	for _, s := range all {
		nodes, service, err := r.startNodes(s)
		if err == nil {
			err = proxy.Add(ctx, []rig.Service{service})
		}
		if err != nil {
			return nil, err
		}
		side.urls, side.nodes = append(side.urls, "http://"+proxy.Addr+service.Path()), append(side.nodes, nodes)
	}
	return side, nil
}

func (side *situationSide) play(ctx context.Context, playing *errgroup.Group, all []situation.Situation, seed uint64) {
	for i, s := range all {
		playing.Go(func() (err error) {
			side.results[i], err = s.Play(ctx, side.urls[i], side.nodes[i], seed)
			return err
		})
	}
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
