package cli

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/migrate"
)

func (c *console) weightsCommand() *cobra.Command {
	command := &cobra.Command{
		Use:               "weights SERVICE",
		Short:             "Show each node's share of the traffic, and how its calls go",
		Example:           "  ballast weights web\n  ballast weights web --watch",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: first(c.completeServices),
	}
	watch := command.Flags().BoolP("watch", "w", false, "keep showing them as they change; with --json, one line each time")
	command.RunE = c.run(func(cmd *cobra.Command, args []string) (err error) {
		path := "/weights/" + migrate.Segment(args[0])
		var weights events.Weights
		if *watch {
			err = c.watchWeights(cmd.Context(), path)
		} else if weights, err = get[events.Weights](cmd.Context(), c.api, path); err == nil {
			return show(c, weights, nil, func(weights events.Weights) { c.out.weights(weights, math.MaxInt) })
		}
		if notFound(err) {
			return noService(args[0])
		}
		return err
	})
	return c.offerJSON(command)
}

// watchWeights outlasts an outage, once it has been connected. It ends with ctx, or with whoever reads the output.
func (c *console) watchWeights(ctx context.Context, path string) error {
	var connected, away bool
	var drawn int
	draw := func(weights events.Weights) {
		switch {
		case c.json:
			printJSON(c.out, weights, "")
		case c.out.terminal:
			drawn = c.out.redraw(drawn, func(room int) int { return c.out.weights(weights, room) })
		default:
			c.out.say(time.Now().Format(time.TimeOnly))
			c.out.weights(weights, math.MaxInt)
			c.out.line()
		}
	}
	for {
		err := c.api.follow(ctx, path, "text/event-stream", func(stream io.Reader) error {
			connected, away = true, false
			return readEvents(stream, func(weights events.Weights) bool {
				draw(weights)
				return c.out.err == nil
			})
		})
		switch stopped := ctx.Err() != nil || c.out.err != nil; {
		case stopped:
			return nil
		case err != nil && (!connected || !c.api.passing(err)):
			return err
		case !away:
			c.aside.warn("the connection is lost, so these weights are old; trying again")
			away, drawn = true, 0
		}
		pause(ctx, time.Second)
	}
}

// readEvents reads server-sent events whose data is one line, for as long as more are wanted.
func readEvents(stream io.Reader, visit func(events.Weights) (more bool)) error {
	for lines := bufio.NewReader(stream); ; {
		line, err := lines.ReadString('\n')
		if err != nil {
			return err
		}
		if data, isData := strings.CutPrefix(line, "data:"); isData {
			var weights events.Weights
			if err := json.Unmarshal([]byte(data), &weights); err != nil || !visit(weights) {
				return err
			}
		}
	}
}

// weights returns how many lines it printed. Short of room, it shows the lightest nodes.
func (s *screen) weights(weights events.Weights, room int) (lines int) {
	if len(weights.Nodes) == 0 {
		s.say("The service has no upstreams.")
		return 1
	}
	var highest float64
	for _, node := range weights.Nodes {
		highest = max(highest, node.Weight)
	}
	const otherLines = 3
	shown := weights.Nodes
	if most := max(room-otherLines, 1); len(shown) > most {
		shown = slices.SortedStableFunc(slices.Values(shown), func(a, b events.NodeWeight) int { return cmp.Compare(a.Weight, b.Weight) })[:most]
	}
	var rows [][]span
	for _, node := range shown {
		rows = append(rows, s.nodeRow(node, node.Weight/highest))
	}
	lines = s.table([]string{"UPSTREAM", "WEIGHT", "CALLS/S", "SUCCESS", "LATENCY"}, rows)
	if hidden := len(weights.Nodes) - len(shown); hidden > 0 {
		s.line(faint.of(fmt.Sprintf("and %d more, none lighter", hidden)))
		lines++
	}
	if weights.Cap != nil {
		s.line(red.of(fmt.Sprintf("The nodes are overloaded, and clients refuse %.0f%% of calls.", 100*(1-weights.Cap.Admit))))
		lines++
	}
	return lines
}

// nodeRow takes the node's weight as a share of the highest too.
func (s *screen) nodeRow(node events.NodeWeight, standing float64) []span {
	success, latency, tint := none, none, green
	if node.SuccessRate != nil {
		success = fmt.Sprintf("%.1f%%", 100**node.SuccessRate)
	}
	if node.LatencyMS > 0 {
		latency = fmt.Sprintf("%.1fms", node.LatencyMS)
	}
	switch {
	case standing < 0.1:
		tint = red
	case standing < 0.8:
		tint = yellow
	}
	row := []span{
		plain.of(node.Upstream), tint.of(fmt.Sprintf("%5.1f%%", 100*node.Weight)),
		plain.of(fmt.Sprintf("%7.1f", node.CallsPerSecond)), plain.of(fmt.Sprintf("%7s", success)), plain.of(fmt.Sprintf("%7s", latency)),
	}
	if s.terminal {
		row = append(row, tint.of(strings.Repeat("█", int(math.Round(20*standing)))))
	}
	return row
}
