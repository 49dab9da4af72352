package main

import (
	"context"
	"fmt"
	"net/http"
	"reflect"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

const shopPath = "/shop"

var shop = lbr.Service{ID: "shop", BasePath: shopPath, Groups: []string{"default"}}

// demo is the story's state. Each scene is a method, which returns an error unless what it tells is true.
type demo struct {
	*screen
	ballast *ballast
	traffic *traffic
	// nodes serve the shop now, and started holds all that ever did.
	nodes, started []*node
	// figures is what the scenes have measured, for the summary.
	figures [][2]string
}

func (d *demo) stop() {
	d.traffic.stop()
	for _, n := range d.started {
		n.kill()
	}
}

func (d *demo) startRelease(version string) (nodes []*node, err error) {
	for _, letter := range []string{"a", "b", "c"} {
		n, err := startNode(version + "-" + letter)
		if err != nil {
			return nil, err
		}
		nodes, d.started = append(nodes, n), append(d.started, n)
	}
	return nodes, nil
}

func (d *demo) note(subject, format string, args ...any) {
	d.figures = append(d.figures, [2]string{subject, fmt.Sprintf(format, args...)})
}

func (d *demo) welcome(startUp time.Duration) {
	d.line("\n%s changes what load balancers serve, safely, and steers traffic away", d.paint(bold, "Ballast"))
	d.line("from sick nodes. It has just started on this machine, in %s.", seconds(startUp))
	d.line("Every figure below is measured as you watch.\n")
	d.links()
}

func (d *demo) links() {
	d.row("Dashboard  %s", d.paint(cyan, d.ballast.apiURL+"/ui/"))
	d.row("Metrics    %s", d.paint(cyan, d.ballast.apiURL+"/metrics"))
	d.row("The shop   %s", d.paint(cyan, d.ballast.proxyURL+shopPath))
}

func (d *demo) route(ctx context.Context) (err error) {
	if err := d.scene(ctx, "A new service", fmt.Sprintf(
		"One request routes %s to three nodes. Customers then make %d calls a second, some of them slow downloads, and never retry.",
		shopPath, callsPerSecond)); err != nil {
		return err
	}
	if d.nodes, err = d.startRelease("v1"); err != nil {
		return err
	}
	response, took, err := d.ballast.submit(ctx, lbr.Request{ID: "launch-v1", Service: shop, AddUpstreams: upstreams(d.nodes...)}, lbr.Success)
	if err != nil {
		return err
	}
	d.traffic.start(ctx)
	d.row("add v1-a, v1-b, v1-c   %s in %s\n", d.paint(green, string(response.State)), seconds(took))
	seen, err := d.traffic.sample(ctx, callCounts{}, d.nodes)
	if err != nil {
		return err
	}
	for _, n := range d.nodes {
		served := seen.served[n.name]
		d.row("%s  %s  %s %d calls", n.name, d.paint(faint, n.addr), d.paint(green, bar(float64(served)/float64(seen.calls))), served)
	}
	d.conclude("SUCCESS means live: calls began at once, and all %d so far were served.", seen.calls)
	d.note("A new service", "live in %s", seconds(took))
	return nil
}

func (d *demo) deploy(ctx context.Context) error {
	if err := d.scene(ctx, "A rolling deploy",
		"Each request swaps one node for its successor. Ballast says SUCCESS only once the old node has finished its calls, "+
			"so the demo kills it that very moment."); err != nil {
		return err
	}
	successors, err := d.startRelease("v2")
	if err != nil {
		return err
	}
	before := d.traffic.counts()
	for i, next := range successors {
		if err := d.swap(ctx, d.nodes[i], next); err != nil {
			return err
		}
		if err := d.pause(ctx, time.Second); err != nil {
			return err
		}
	}
	d.nodes = successors
	if _, err := d.traffic.sample(ctx, d.traffic.counts(), d.nodes); err != nil {
		return err
	}
	seen := d.traffic.counts().since(before)
	if seen.failed > 0 {
		return fmt.Errorf("%d calls failed during the deploy", seen.failed)
	}
	d.conclude("Every node was replaced under load, and %d of %d calls failed.", seen.failed, seen.calls)
	d.note("A rolling deploy", "%d of %d calls failed", seen.failed, seen.calls)
	return nil
}

func (d *demo) swap(ctx context.Context, old, next *node) error {
	open := old.open.Load()
	request := lbr.Request{ID: "deploy-" + next.name, Service: shop, AddUpstreams: upstreams(next), RemoveUpstreams: upstreams(old)}
	response, took, err := d.ballast.submit(ctx, request, lbr.Success)
	if err != nil {
		return err
	}
	if err := killDrained(response.State, old); err != nil {
		return err
	}
	d.row("%s → %s   %s in %-6s   open calls %d → 0   %s", old.name, next.name,
		d.paint(green, string(response.State)), seconds(took), open, d.paint(faint, "killed "+old.name))
	return nil
}

// killDrained kills the nodes that a request has just taken out of service. None may have a call open.
func killDrained(state lbr.State, nodes ...*node) error {
	for _, n := range nodes {
		left := n.open.Load()
		n.kill()
		if left > 0 {
			return fmt.Errorf("at %s, %s had not finished %d of its calls", state, n.name, left)
		}
	}
	return nil
}

func (d *demo) refuse(ctx context.Context) error {
	if err := d.scene(ctx, "A bad request", "Another team deploys its blog, and by mistake asks for the shop's path."); err != nil {
		return err
	}
	shopState := func() (lbr.ServiceState, error) {
		return fetch[lbr.ServiceState](ctx, d.ballast, http.MethodGet, "/state/"+shop.ID, nil)
	}
	stateBefore, err := shopState()
	if err != nil {
		return err
	}
	blogNode, err := startNode("blog")
	if err != nil {
		return err
	}
	defer blogNode.kill()

	before, blog := d.traffic.counts(), lbr.Service{ID: "blog", BasePath: shopPath, Groups: shop.Groups}
	response, took, err := d.ballast.submit(ctx, lbr.Request{ID: "launch-blog", Service: blog, AddUpstreams: upstreams(blogNode)}, lbr.Invalid)
	if err != nil {
		return err
	}
	d.row("add blog at %s   %s in %s", shopPath, d.paint(yellow, string(response.State)), seconds(took))
	d.quote(response.Message)

	seen, err := d.traffic.sample(ctx, before, d.nodes)
	if err != nil {
		return err
	}
	switch stateAfter, err := shopState(); {
	case err != nil:
		return err
	case !strings.Contains(strings.ReplaceAll(response.Message, shopPath, ""), shop.ID):
		return fmt.Errorf("the refusal does not name the route's owner: %s", response.Message)
	case seen.failed > 0 || seen.served[blogNode.name] > 0 || !reflect.DeepEqual(stateBefore, stateAfter):
		return fmt.Errorf("the refused request had an effect: the shop is now %+v, and its calls ended %+v", stateAfter, seen)
	}
	d.conclude("Refused, with the owner named. The shop served all of the next %d calls.", seen.calls)
	d.note("A bad request", "refused in %s, and nothing changed", seconds(took))
	return nil
}

func (d *demo) summarize(context.Context) error {
	total := d.traffic.counts()
	if total.unexpected != nil {
		return fmt.Errorf("a call failed: %w", total.unexpected)
	}
	d.line("\n%s\n", d.paint(bold, fmt.Sprintf("What you saw, in %d calls", total.calls)))
	for _, figure := range d.figures {
		d.row("%-18s %s", figure[0], figure[1])
	}
	d.line("\nFor a Ballast of your own: %s", d.paint(bold, "make run"))
	return nil
}
