package cli

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/internal/request/backup"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func (c *console) weightsCommand() *cobra.Command {
	command := &cobra.Command{
		Use:               "weights SERVICE",
		Short:             "Show each node's share of the traffic, and how its calls go",
		Example:           "  ballast weights web\n  ballast weights web --watch",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: firstArgOnly(c.completeServices),
	}
	watch := command.Flags().BoolP("watch", "w", false, "keep showing them as they change; with --json, one line each time")
	command.RunE = c.run(func(cmd *cobra.Command, args []string) (err error) {
		path := "/weights/" + backup.Segment(args[0])
		var weights events.Weights
		if *watch {
			err = c.watchWeights(cmd.Context(), path)
		} else if weights, err = get[events.Weights](cmd.Context(), c.api, path); err == nil {
			return show(c, weights, nil, func(weights events.Weights) { c.out.weights(weights, math.MaxInt) })
		}
		if isAPI404(err) {
			return noService(args[0])
		}
		return err
	})
	return c.addJSONFlag(command)
}

// watchWeights ends with ctx, or with whoever reads the output.
func (c *console) watchWeights(ctx context.Context, path string) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	updates, losses, ended := make(chan events.Weights), make(chan struct{}), make(chan error, 1)
	go func() {
		ended <- c.api.followWeights(ctx, path,
			func(weights events.Weights) { deliver(ctx, updates, weights) },
			func() { deliver(ctx, losses, struct{}{}) })
	}()
	resizes := make(chan os.Signal, 1)
	signal.Notify(resizes, syscall.SIGWINCH)
	defer signal.Stop(resizes)

	var weights events.Weights
	var drawn frame
	for c.out.err == nil {
		select {
		case weights = <-updates:
			drawn = c.showUpdate(weights, drawn)
		case <-resizes:
			if drawn.lines > 0 {
				drawn = c.showUpdate(weights, drawn)
			}
		case <-losses:
			c.stderr.warn("the connection is lost, so these weights are old; trying again")
			drawn = frame{}
		case err := <-ended:
			return err
		}
	}
	return nil
}

func deliver[T any](ctx context.Context, to chan<- T, value T) {
	select {
	case to <- value:
	case <-ctx.Done():
	}
}

// showUpdate draws over the last frame on a terminal, and otherwise adds to the output.
func (c *console) showUpdate(weights events.Weights, last frame) frame {
	switch {
	case c.json:
		printJSON(c.out, weights, "")
	case c.out.terminal:
		return c.out.redraw(last, func(room int) int { return c.out.weights(weights, room) })
	default:
		c.out.say(time.Now().Format(time.TimeOnly))
		c.out.weights(weights, math.MaxInt)
		c.out.line()
	}
	return frame{}
}

// followWeights returns nil when ctx ends. Once it has been connected it outlasts any outage, and tells of each once.
func (r *apiClient) followWeights(ctx context.Context, path string, update func(events.Weights), lost func()) error {
	for ctx.Err() == nil {
		connected := false
		err := r.follow(ctx, path, "text/event-stream", func(stream io.Reader) error {
			connected = true
			return readEvents(stream, update)
		})
		switch {
		case ctx.Err() != nil:
		case !r.reached.Load() || !r.isTransient(err):
			return err
		case connected:
			lost()
		}
		_ = backoff.Sleep(ctx, time.Second)
	}
	return nil
}

// readEvents reads server-sent events whose data is one line, until the stream fails or ends.
func readEvents(stream io.Reader, visit func(events.Weights)) error {
	for lines := bufio.NewReader(stream); ; {
		line, err := lines.ReadString('\n')
		if err != nil {
			return err
		}
		if data, isData := strings.CutPrefix(line, "data:"); isData {
			var weights events.Weights
			if err := json.Unmarshal([]byte(data), &weights); err != nil {
				return fmt.Errorf("%w: %w", errNotTheAPI, err)
			}
			visit(weights)
		}
	}
}

// weights returns how many lines it printed. Short of room, it shows the nodes that have the least of their own share.
func (s *screen) weights(weights events.Weights, room int) (lines int) {
	if len(weights.Nodes) == 0 {
		s.say("The service has no upstreams in service.")
		return 1
	}
	var highest, healthiest float64
	for _, node := range weights.Nodes {
		highest, healthiest = max(highest, node.Weight), max(healthiest, healthOf(node))
	}
	const otherLines = 3
	shown := weights.Nodes
	if most := max(room-otherLines, 1); len(shown) > most {
		shown = slices.SortedStableFunc(slices.Values(shown), func(a, b events.NodeWeight) int { return cmp.Compare(healthOf(a), healthOf(b)) })[:most]
	}
	var rows [][]span
	for _, node := range shown {
		rows = append(rows, s.nodeRow(node, node.Weight/highest, healthOf(node)/healthiest))
	}
	lines = s.table([]string{"UPSTREAM", "WEIGHT", "CALLS/S", "SUCCESS", "LATENCY", "STATE"}, rows)
	if hidden := len(weights.Nodes) - len(shown); hidden > 0 {
		s.line(faint.of(fmt.Sprintf("and %d more, none with less of its own share", hidden)))
		lines++
	}
	if note := overloadNote(weights); note != "" {
		s.line(red.of(note))
		lines++
	}
	return lines
}

func overloadNote(weights events.Weights) string {
	var note string
	switch {
	case weights.Holding:
		note = "The nodes are overloaded, and clients are holding calls back."
	case weights.HarmMS > 0 || weights.Cap != nil:
		note = "The nodes are overloaded, and calls are failing in their queues."
	}
	if weights.Cap != nil {
		note += fmt.Sprintf(" About %.0f%% of calls do not fit.", 100*(1-weights.Cap.Admit))
	}
	return note
}

func stateOf(node events.NodeWeight) span {
	switch node.State {
	case events.NodeHealthy:
		return plain.of("healthy")
	case events.NodeFailing, events.NodeSilent:
		return red.of(string(node.State))
	default:
		return yellow.of(string(node.State))
	}
}

// healthOf divides the static weight out of a published one.
func healthOf(node events.NodeWeight) float64 {
	return node.Weight / float64(cmp.Or(node.StaticWeight, lbr.DefaultWeight))
}

// nodeRow takes the node's weight and its health too, each as a share of the highest.
func (s *screen) nodeRow(node events.NodeWeight, relative, health float64) []span {
	success, latency, tint := none, none, green
	if node.SuccessRate != nil {
		success = fmt.Sprintf("%.1f%%", 100**node.SuccessRate)
	}
	if node.LatencyMS > 0 {
		latency = fmt.Sprintf("%.1fms", node.LatencyMS)
	}
	switch {
	case health < 0.1:
		tint = red
	case health < 0.8:
		tint = yellow
	}
	name := node.Upstream
	if node.StaticWeight != 0 {
		name += fmt.Sprintf(" (weight %d)", node.StaticWeight)
	}
	row := []span{
		plain.of(name), tint.of(fmt.Sprintf("%5.1f%%", 100*node.Weight)),
		plain.of(fmt.Sprintf("%7.1f", node.CallsPerSecond)), plain.of(fmt.Sprintf("%7s", success)), plain.of(fmt.Sprintf("%7s", latency)),
		stateOf(node),
	}
	if s.terminal {
		row = append(row, tint.of(strings.Repeat("█", int(math.Round(20*relative)))))
	}
	return row
}
