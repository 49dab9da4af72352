package main

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/backoff"
)

const (
	// A node is shed below the first of these weights, and back above the second.
	shedWeight, fairWeight = 0.01, 0.3
	// sickIndex is the index of the node that turns sick.
	sickIndex = 1
)

func (d *demo) breakNode(ctx context.Context) error {
	sick := d.nodes[sickIndex]
	if err := d.scene(ctx, "A node turns sick", sick.name+" begins to answer every call with a 500. Nobody tells Ballast, and there is no health check. "+
		"It watches how real calls end. A shed node's weight rises slowly until a call probes it, and falls again if that call fails."); err != nil {
		return err
	}
	// A busy machine can make the node look slow for a moment, which would leave nothing to shed.
	if err := await(ctx, func() error { return d.checkFair(ctx) }); err != nil {
		return err
	}
	took, seen, err := d.watch(ctx, healthChange{
		event: func() { sick.sick.Store(true) }, goal: "shed", reached: func(weight float64) bool { return weight < shedWeight },
		every: 500 * time.Millisecond, hold: max(d.paced(3500*time.Millisecond), 1500*time.Millisecond),
	})
	if err != nil {
		return err
	}
	evenShare := seen.calls / len(d.nodes)
	if seen.failed == 0 || seen.failed > evenShare/2 {
		return fmt.Errorf("%d of %d calls failed while %s was sick", seen.failed, seen.calls, sick.name)
	}
	d.conclude("Shed in %s, and %d of %d calls failed. Round robin would have failed %d, and kept on.", seconds(took), seen.failed, seen.calls, evenShare)
	d.note("A sick node", "shed in %s; %d of %d calls failed", seconds(took), seen.failed, seen.calls)
	return nil
}

func (d *demo) heal(ctx context.Context) error {
	healed := d.nodes[sickIndex]
	if err := d.scene(ctx, "It recovers", healed.name+" is fixed, and again nobody tells Ballast. "+
		"The next probe succeeds, and the node earns its share back."); err != nil {
		return err
	}
	took, _, err := d.watch(ctx, healthChange{
		event: func() { healed.sick.Store(false) }, goal: "taken back", reached: func(weight float64) bool { return weight > fairWeight },
		every: time.Second,
	})
	if err != nil {
		return err
	}
	seen, err := d.traffic.sample(ctx, d.traffic.counts(), d.nodes)
	if err != nil {
		return err
	}
	d.conclude("Back in %s, with no operator. It served %d of the next %d calls.", seconds(took), seen.served[healed.name], seen.calls)
	d.note("Its recovery", "back to a fair share in %s", seconds(took))
	return nil
}

// healthChange is a change in the sick node's health, and the weight that must result.
type healthChange struct {
	event   func()
	goal    string
	reached func(weight float64) bool
	// every is the time between rows, which go on for hold after the goal is reached.
	every, hold time.Duration
}

// watch charts the weights from a health change on. It returns how long the goal took, and the calls that it charted.
func (d *demo) watch(ctx context.Context, p healthChange) (took time.Duration, seen callCounts, err error) {
	weights, err := d.weights(ctx)
	if err != nil {
		return 0, seen, err
	}
	d.chartHeader()
	d.chartRow("before", weights, "")
	first, began := d.traffic.counts(), time.Now()
	p.event()
	for last, nextRow := first, p.every; backoff.Sleep(ctx, 20*time.Millisecond) == nil; {
		if weights, err = d.weights(ctx); err != nil {
			return 0, seen, err
		}
		elapsed := time.Since(began)
		if took == 0 && p.reached(weights[sickIndex]) {
			took = elapsed
		}
		if elapsed < nextRow {
			continue
		}
		now := d.traffic.counts()
		d.chartRow(fmt.Sprintf("%.1f s", elapsed.Seconds()), weights, d.failures(now.since(last)))
		last, nextRow = now, elapsed.Truncate(p.every)+p.every
		if took > 0 && elapsed >= took+p.hold {
			return took, now.since(first), nil
		} else if took == 0 && elapsed > waitTimeout {
			return 0, seen, fmt.Errorf("%s was not %s within %v", d.nodes[sickIndex].name, p.goal, waitTimeout)
		}
	}
	return 0, seen, ctx.Err()
}

// weights returns the published weight of each node, in their order.
func (d *demo) weights(ctx context.Context) ([]float64, error) {
	published, err := fetch[events.Weights](ctx, d.ballast, http.MethodGet, "/weights/"+shop.ID, nil)
	if err != nil {
		return nil, err
	}
	byAddress, weights := map[string]float64{}, make([]float64, len(d.nodes))
	for _, n := range published.Nodes {
		byAddress[n.Upstream] = n.Weight
	}
	for i, n := range d.nodes {
		var listed bool
		weights[i], listed = byAddress[n.addr]
		if !listed {
			return nil, fmt.Errorf("the weights leave out %s", n.name)
		}
	}
	return weights, nil
}

func (d *demo) checkFair(ctx context.Context) error {
	weights, err := d.weights(ctx)
	if err == nil && weights[sickIndex] < fairWeight {
		err = fmt.Errorf("%s is healthy, and has a weight of only %.3f", d.nodes[sickIndex].name, weights[sickIndex])
	}
	return err
}

func (d *demo) chartHeader() {
	var names strings.Builder
	for _, n := range d.nodes {
		fmt.Fprintf(&names, "%5s %*s ", n.name, barWidth, "")
	}
	d.row("%s", d.paint(faint, fmt.Sprintf("%6s  %s %s", "weight", names.String(), "failed calls")))
}

func (d *demo) chartRow(when string, weights []float64, failures string) {
	var cells strings.Builder
	for _, weight := range weights {
		c := green
		if weight < shedWeight {
			c = red
		} else if weight < fairWeight {
			c = yellow
		}
		percent := fmt.Sprintf("%4.1f%%", 100*weight)
		if weight < 0.001 {
			percent = "<0.1%"
		}
		cells.WriteString(d.paint(c, percent+" "+bar(weight)+" "))
	}
	d.row("%s", strings.TrimRight(fmt.Sprintf("%6s  %s %s", when, cells.String(), failures), " "))
}

func (d *demo) failures(seen callCounts) string {
	text := fmt.Sprintf("%2d of %d", seen.failed, seen.calls)
	if seen.failed > 0 {
		return d.paint(red, text)
	}
	return text
}
