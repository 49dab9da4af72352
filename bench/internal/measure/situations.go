package measure

import (
	"context"
	"fmt"
	"math/rand/v2"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/bench/internal/rig"
	"github.com/ballast-lb/ballast/internal/testenv/situation"
)

// maxTrials bounds the repeats that run at once. A cascade of crashes holds over a thousand open files.
const maxTrials = 3

// situations plays each situation through each driver with default settings, and with round robin.
func (r *run) situations(ctx context.Context) error {
	seed := rand.Uint64N(1000)
	all := r.trials(seed)
	pairs := make([]comparison, len(r.Drivers))
	for i, driver := range r.Drivers {
		var err error
		if pairs[i], err = r.compareWithRoundRobin(ctx, driver, all); err != nil {
			return err
		}
	}

	rows := [][]string{{fmt.Sprint("Success in percent, from seed ", seed)}}
	for _, driver := range r.Drivers {
		rows[0] = append(rows[0], driver+", round robin", driver+", default")
	}
	compare := func(s situation.Situation, name, title string, part func(situation.Result) float64) {
		row := []string{title}
		for i, pair := range pairs {
			roundRobin, ours := pair.roundRobin.successes(all, s, part), pair.ours.successes(all, s, part)
			row = append(row, roundRobin.String(), ours.String())
			r.AtLeast(fmt.Sprintf("points above round robin on %s: %s", r.Drivers[i], name), ours.mean()-roundRobin.mean(), -1)
		}
		rows = append(rows, row)
	}
	for _, s := range situation.All() {
		compare(s, s.Name, s.Title, func(r situation.Result) float64 { return r.During })
		if s.HasAfter() {
			compare(s, "after "+s.Name, "the same, from 40 to 160 s after the fault", func(r situation.Result) float64 { return r.After })
		}
	}
	r.Table(rows)
	return nil
}

// comparison is one driver's two sides.
type comparison struct{ roundRobin, ours *situationSide }

// compareWithRoundRobin plays all trials at once, each with nodes of its own: the load is light, and one lasts three minutes.
func (r *run) compareWithRoundRobin(ctx context.Context, driver string, all []trial) (pair comparison, err error) {
	defer r.lab.Clear()
	evenly := "BALLAST_PROXY_WEIGHTS=false"
	if driver == "builtin" {
		evenly = "BALLAST_POLICY=round-robin"
	}
	if pair.roundRobin, err = r.startSituations(ctx, all, "BALLAST_DRIVER="+driver, evenly); err != nil {
		return pair, err
	}
	if pair.ours, err = r.startSituations(ctx, all, "BALLAST_DRIVER="+driver); err != nil {
		return pair, err
	}
	var playing errgroup.Group
	pair.roundRobin.play(ctx, &playing, all)
	pair.ours.play(ctx, &playing, all)
	return pair, playing.Wait()
}

// trial is a situation with the seed of its calls.
type trial struct {
	situation.Situation
	seed uint64
}

// trials repeats only the situations that can end in a cascade of crashes, since chance decides whether one run does.
func (r *run) trials(seed uint64) (all []trial) {
	for _, s := range situation.All() {
		all = append(all, trial{s, seed})
		for i := 1; i < min(r.Repeats, maxTrials) && s.HasAfter(); i++ {
			all = append(all, trial{s, seed + uint64(i)})
		}
	}
	return all
}

// successes holds a percentage for each trial of a situation.
type successes []float64

// mean counts every lost call, where a median would hide the runs that crashed.
func (s successes) mean() (mean float64) {
	for _, percent := range s {
		mean += percent / float64(len(s))
	}
	return mean
}

func (s successes) String() string {
	if len(s) == 1 {
		return fmt.Sprintf("%.1f", s[0])
	}
	return fmt.Sprintf("%.1f, the mean of %.0f", s.mean(), []float64(s))
}

// situationSide is one proxy. Each list has an entry for each trial.
type situationSide struct {
	urls    []string
	nodes   [][]*situation.Node
	results []situation.Result
}

func (r *run) startSituations(ctx context.Context, all []trial, settings ...string) (*situationSide, error) {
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

func (side *situationSide) play(ctx context.Context, playing *errgroup.Group, all []trial) {
	for i, s := range all {
		playing.Go(func() (err error) {
			side.results[i], err = s.Play(ctx, side.urls[i], side.nodes[i], s.seed)
			return err
		})
	}
}

func (side *situationSide) successes(all []trial, of situation.Situation, part func(situation.Result) float64) (found successes) {
	for i, s := range all {
		if s.Name == of.Name {
			found = append(found, part(side.results[i]))
		}
	}
	return found
}

func (r *run) startNodes(s trial) (nodes []*situation.Node, service rig.Service, err error) {
	service = rig.Service{Name: fmt.Sprint(s.Name, "-", s.seed), Upstreams: make([]string, s.Nodes)}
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
