package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// rolloutSteps begins higher than the default, so that the shop's few calls give a verdict in seconds.
var rolloutSteps = []int{20, 50}

func (d *demo) rollBack(ctx context.Context) error {
	if err := d.scene(ctx, "A bad version", fmt.Sprintf(
		"v3 passes its health check, but a bug fails one call in %d. One request swaps all of v2 for it, and asks for a rollout: "+
			"%d%% of the calls first, then %d%%. It sets no threshold. Ballast compares the new nodes with the old, and meanwhile sheds any that fail.",
		bugEvery, rolloutSteps[0], rolloutSteps[1])); err != nil {
		return err
	}
	bad, err := d.startRelease("v3")
	if err != nil {
		return err
	}
	for _, n := range bad {
		n.buggy.Store(true)
	}
	before := d.traffic.counts()
	response, took, err := d.watchRollout(ctx, d.release("deploy-v3", bad, lbr.Rollout{Steps: rolloutSteps}), lbr.Failed)
	if err != nil {
		return err
	}
	if err := killDrained(response.State, bad...); err != nil {
		return err
	}
	during := d.traffic.counts().since(before)
	d.row("v2 → v3   %s in %s   %s", d.paint(yellow, string(response.State)), seconds(took), d.paint(faint, "killed v3"))
	d.quote(response.Message)

	after, err := d.traffic.sample(ctx, d.traffic.counts(), d.nodes)
	switch {
	case err != nil:
		return err
	case during.failed == 0 || during.failed > during.calls/bugEvery/2:
		return fmt.Errorf("%d of %d calls failed while v3 was rolled out", during.failed, during.calls)
	case after.failed > 0:
		return fmt.Errorf("%d calls failed after v3 was rolled back", after.failed)
	}
	d.conclude("Rolled back by itself, after %d of %d calls failed. A plain swap would have failed about %d, and kept on. v2 served all of the next %d.",
		during.failed, during.calls, during.calls/bugEvery, after.calls)
	d.note("A bad version", "rolled back in %s; %d of %d calls failed", seconds(took), during.failed, during.calls)
	return nil
}

func (d *demo) rollOut(ctx context.Context) error {
	stepTime := max(d.paced(5*time.Second), 2*time.Second)
	if err := d.scene(ctx, "A good version", fmt.Sprintf(
		"v4 fixes the bug, and goes the same way. To save you the wait, each step is watched for only %v.", stepTime)); err != nil {
		return err
	}
	good, err := d.startRelease("v4")
	if err != nil {
		return err
	}
	before := d.traffic.counts()
	response, took, err := d.watchRollout(ctx, d.release("deploy-v4", good, lbr.Rollout{Steps: rolloutSteps, StepTime: lbr.Duration(stepTime)}), lbr.Success)
	if err != nil {
		return err
	}
	if err := killDrained(response.State, d.nodes...); err != nil {
		return err
	}
	d.nodes = good
	d.row("v2 → v4   %s in %s   %s", d.paint(green, string(response.State)), seconds(took), d.paint(faint, "killed v2"))

	if _, err := d.traffic.sample(ctx, d.traffic.counts(), d.nodes); err != nil {
		return err
	}
	seen := d.traffic.counts().since(before)
	if seen.failed > 0 {
		return fmt.Errorf("%d calls failed while v4 was rolled out", seen.failed)
	}
	d.conclude("Rolled out step by step, and %d of %d calls failed.", seen.failed, seen.calls)
	d.note("A good version", "rolled out in %s; %d of %d calls failed", seconds(took), seen.failed, seen.calls)
	return nil
}

// release is a request that swaps all of the shop's nodes for these, after a health check and a rollout.
func (d *demo) release(id string, nodes []*node, rollout lbr.Rollout) lbr.Request {
	service := shop
	service.Options = shop.Options.WithBallast(lbr.BallastOptions{HealthCheck: &lbr.HealthCheck{Path: healthPath}, Rollout: &rollout})
	return lbr.Request{ID: id, Service: service, AddUpstreams: upstreams(nodes...), RemoveUpstreams: upstreams(d.nodes...)}
}

// watchRollout submits a request, which must end in this state, and charts its steps as Ballast reports them.
func (d *demo) watchRollout(ctx context.Context, request lbr.Request, want lbr.State) (response lbr.Response, took time.Duration, err error) {
	const rowEvery = 2 * time.Second
	// A step of the default length can take a minute, if its new nodes are shed.
	limit := time.Duration(len(rolloutSteps))*time.Minute + waitTimeout
	d.row("%s", d.paint(faint, fmt.Sprintf("%6s  %-13s  %-*s  %s", "", "step", sideWidth, "new: failed calls", "old: failed calls")))
	began, charted := time.Now(), 0
	for !response.State.Final() && took < limit {
		if response, err = d.ballast.post(ctx, request, rowEvery); err != nil {
			return response, 0, err
		}
		took = time.Since(began)
		// A step has a row each time while it is watched, and a last one with its verdict.
		for _, step := range response.Rollout[min(charted, len(response.Rollout)):] {
			if step.Began.IsZero() {
				break
			}
			if step.State != lbr.StepWatching {
				charted++
			} else if step.Old.Calls == 0 {
				break
			}
			d.stepRow(took, step)
		}
	}
	d.line("")
	if err := checkState(response, want); err != nil {
		return response, 0, err
	}
	if !slices.ContainsFunc(response.Rollout, func(step lbr.RolloutStep) bool { return step.New.Calls > 0 }) {
		return response, 0, fmt.Errorf("request %s ended with no call to its new nodes: %s", request.ID, response.Message)
	}
	return response, took, nil
}

const sideWidth = 22

func (d *demo) stepRow(elapsed time.Duration, step lbr.RolloutStep) {
	state := fmt.Sprintf("%-9s", step.State)
	if c, ended := map[lbr.StepState]colour{lbr.StepPassed: green, lbr.StepUnjudged: yellow, lbr.StepFailed: red}[step.State]; ended {
		state = d.paint(c, state)
	}
	side := func(stats lbr.CallStats, width int) string {
		text := fmt.Sprintf("%-*s", width, fmt.Sprintf("%2d of %-4d %3.0f ms", stats.Failures, stats.Calls, stats.LatencyMS))
		if stats.Failures > 0 {
			return d.paint(red, text)
		}
		return text
	}
	d.row("%4.1f s  %2d%% %s  %s  %s", elapsed.Seconds(), step.Percent, state, side(step.New, sideWidth), side(step.Old, 0))
}
