package measure

import (
	"context"
	"fmt"
	"runtime"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/bench/internal/figure"
	"github.com/ballast-lb/ballast/pkg/balancer"
)

// ballastSelector puts the library behind the same interface as its peer, so that both pay for it.
type ballastSelector struct{ *balancer.Balancer }

func (b ballastSelector) Call(_ context.Context, _ []string, call func(node string) error) error {
	picked, err := b.Pick()
	if err != nil {
		return err
	}
	if err = call(picked.Node()); err != nil {
		picked.Done(balancer.Failure)
	} else {
		picked.Done(balancer.Success)
	}
	return err
}

// pick times the choice of a node and the report of a success, by one goroutine and by one on each core.
func (r *run) pick(ctx context.Context) error {
	rows := [][]string{{"Callers", "Nodes", "Ballast, ns", "kratos, ns", "Ballast, allocations", "kratos, allocations"}}
	mostAllocations := 0.0
	for _, mode := range []struct {
		name    string
		callers int
	}{{"alone", 1}, {"in parallel", runtime.GOMAXPROCS(0)}} {
		times := map[int]*figure.Figure{}
		for _, count := range []int{3, 20, 1000} {
			nodes := make([]string, count)
			for i := range nodes {
				nodes[i] = fmt.Sprint("node-", i)
			}
			ours, theirs := picking{selector: ballastSelector{balancer.New(nodes, balancer.Config{})}}, picking{selector: r.Kratos(nodes)}
			err := r.inTurn(func() error { return ours.sample(ctx, mode.callers) }, func() error { return theirs.sample(ctx, mode.callers) })
			if err != nil {
				return err
			}
			rows = append(rows, []string{
				mode.name, fmt.Sprint(count), ours.time.String(), theirs.time.String(), ours.allocations.String(), theirs.allocations.String(),
			})
			times[count], mostAllocations = &ours.time, max(mostAllocations, ours.allocations.Highest())
			if count <= 20 {
				r.AtMost(fmt.Sprintf("Ballast / kratos, %d nodes, %s", count, mode.name), figure.Ratio(&ours.time, &theirs.time), 1)
			}
		}
		r.AtMost("1000 nodes / 20, "+mode.name, figure.Ratio(times[1000], times[20]), 3)
	}
	r.Table(rows)
	r.AtMost("allocations a pick", mostAllocations, 0)
	return nil
}

type picking struct {
	selector          Selector
	time, allocations figure.Figure
}

func (p *picking) sample(ctx context.Context, callers int) error {
	const picksEach = 1_000_000
	var before, after runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&before)
	var group errgroup.Group
	began := time.Now()
	for range callers {
		group.Go(func() error {
			for range picksEach {
				if err := p.selector.Call(ctx, nil, func(string) error { return nil }); err != nil {
					return err
				}
			}
			return ctx.Err()
		})
	}
	err := group.Wait()
	took, picks := time.Since(began), uint64(callers)*picksEach
	runtime.ReadMemStats(&after)
	p.time.Add(float64(took) / float64(picks))
	// Two decimals leave out the few made only once, for each goroutine and each node.
	p.allocations.Add(float64(100*(after.Mallocs-before.Mallocs)/picks) / 100)
	return err
}
