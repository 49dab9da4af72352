package measure

import (
	"context"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/bench/internal/figure"
	"github.com/ballast-lb/ballast/bench/internal/rig"
	"github.com/ballast-lb/ballast/events"
)

const smallGroup, largeGroup, groupServices = 1, 50, 10

// changeParts names the times between a change's moments.
var changeParts = []string{"from the POST to the command", "then to the first report", "then to the last report", "then to the answer"}

// agents times the swap of an upstream until SUCCESS, with one agent in the group and with many.
func (r *run) agents(ctx context.Context) error {
	ring, err := r.lab.Backends(500)
	if err != nil {
		return err
	}
	var groups []*timedGroup
	var steps []func() error
	for _, size := range []int{smallGroup, largeGroup} {
		g, err := r.startGroup(ctx, ring, size)
		if err != nil {
			return fmt.Errorf("start a group of %d: %w", size, err)
		}
		groups, steps = append(groups, g), append(steps, func() error { return g.sample(ctx) })
	}
	if err := r.inTurn(steps...); err != nil {
		return err
	}
	r.Figure(fmt.Sprintf("group of %d / group of %d", largeGroup, smallGroup), "times").Add(figure.Ratio(groups[1].whole, groups[0].whole))
	return nil
}

// timedGroup is a group of agents with its figures.
type timedGroup struct {
	rig.Group
	fleet             *fleet
	commands, reports jetstream.Stream

	whole, controlCPU, agentsCPU *figure.Figure
	parts                        []*figure.Figure
}

func (r *run) startGroup(ctx context.Context, ring []string, size int) (g *timedGroup, err error) {
	name := fmt.Sprint("group of ", size)
	g = &timedGroup{fleet: newFleet(ring, groupServices, 3), whole: r.Figure(name, "ms")}
	for _, part := range changeParts {
		g.parts = append(g.parts, r.Figure(name+", "+part, "ms"))
	}
	g.controlCPU, g.agentsCPU = r.Figure(name+", CPU of the control plane", "ms a change"), r.Figure(name+", CPU of all agents", "ms a change")
	if g.Group, err = r.lab.Group(ctx, size, g.fleet.services()); err != nil {
		return nil, err
	}
	g.fleet.proxy = g.Control.Proxy
	conn, err := nats.Connect(g.Control.NATS)
	if err != nil {
		return nil, err
	}
	r.lab.Defer(conn.Close)
	js, err := jetstream.New(conn)
	if err != nil {
		return nil, err
	}
	if g.commands, err = js.Stream(ctx, "BALLAST_COMMANDS"); err != nil {
		return nil, err
	}
	g.reports, err = js.Stream(ctx, "BALLAST_REPORTS")
	return g, err
}

// sample takes each figure once, and then checks that every agent serves each service as it was left.
func (g *timedGroup) sample(ctx context.Context) error {
	var agents []*rig.Process
	for _, agent := range g.Agents {
		agents = append(agents, agent.Process)
	}
	parts, changes := make([][]float64, len(g.parts)), 0
	change := func() (time.Duration, error) {
		moments, err := g.change(ctx, changes%groupServices)
		if err != nil {
			return 0, err
		}
		changes++
		for i := range parts {
			parts[i] = append(parts[i], milliseconds(moments[i+1].Sub(moments[i])))
		}
		return moments[len(parts)].Sub(moments[0]), nil
	}
	var agentsUsed time.Duration
	controlUsed, err := rig.CPUDuring(func() (err error) {
		agentsUsed, err = rig.CPUDuring(func() error { return sampleChanges(g.whole, change) }, agents...)
		return err
	}, g.Control.Process)
	if err != nil {
		return err
	}
	for i, part := range g.parts {
		part.Add(figure.Median(parts[i]))
	}
	g.controlCPU.Add(milliseconds(controlUsed) / float64(changes))
	g.agentsCPU.Add(milliseconds(agentsUsed) / float64(changes))
	return g.confirm()
}

// change makes one, and returns the moments that bound its parts. Those in between are when
// the broker stored each message. They are read afterwards, so that watching adds no load.
func (g *timedGroup) change(ctx context.Context, service int) ([]time.Time, error) {
	before, err := g.reports.Info(ctx)
	if err != nil {
		return nil, err
	}
	began := time.Now()
	if err := g.fleet.replace(ctx, service, 1); err != nil {
		return nil, err
	}
	ended := time.Now()
	command, err := g.commands.GetLastMsgForSubject(ctx, events.CommandSubject("default", g.fleet.service(service).Name))
	if err != nil {
		return nil, fmt.Errorf("read the command: %w", err)
	}
	first, err := g.reports.GetMsg(ctx, before.State.LastSeq+1)
	if err != nil {
		return nil, fmt.Errorf("read the first report: %w", err)
	}
	last, err := g.reports.GetMsg(ctx, before.State.LastSeq+uint64(len(g.Agents)))
	if err != nil {
		return nil, fmt.Errorf("read the last report: %w", err)
	}
	return []time.Time{began, command.Time, first.Time, last.Time, ended}, nil
}

func (g *timedGroup) confirm() error {
	for i, agent := range g.Agents {
		for _, service := range g.fleet.services() {
			if err := agent.Confirm(service); err != nil {
				return fmt.Errorf("agent %d: %w", i, err)
			}
		}
	}
	return nil
}
