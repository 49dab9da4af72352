package dashboard

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/plainjson"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// nodesPerPage is how many lines of a plot can be told apart.
const nodesPerPage = 10

// ServiceView is a service with a page of its nodes.
type ServiceView struct {
	Now int64 `json:"now"`
	// Exists is false for a service that was deleted or never made. It may still have requests.
	Exists   bool           `json:"exists"`
	Routes   []events.Route `json:"routes"`
	Owners   []string       `json:"owners"`
	Template string         `json:"template"`
	// Options is JSON as text, since a browser would round its long numbers.
	Options string `json:"options"`
	// Weighed is false while there are nodes in service for which health-stats has not published, or no nodes.
	Weighed bool            `json:"weighed"`
	Traffic *trafficSummary `json:"pulse"`
	NodeCounts
	// Weighted is set if some node is drained, or has a static weight other than the default.
	Weighted bool `json:"weighted"`
	// Rollout is nil unless agents serve a step of one.
	Rollout *rolloutView `json:"rollout"`

	Paging
	Nodes []nodeRow `json:"nodes"`
	// Times says when each value of the nodes' plots was sampled.
	Times []int64 `json:"times"`
}

type nodeRow struct {
	events.NodeWeight
	// Static and Drained are as committed, since a node that is out of service has no published weight.
	Static  lbr.Weight `json:"static"`
	Drained bool       `json:"drained"`
	Rack    string     `json:"rack"`
	// Request added the node, unless its caller named another.
	Request string `json:"request"`
	Shed    bool   `json:"shed"`
	Failing bool   `json:"failing"`
	// New and Planned are set during a rollout. Planned is the share of calls that the step gives a sound node.
	New     bool    `json:"new"`
	Planned float64 `json:"planned"`
	// Removed is set for a node that is only in the plots.
	Removed bool  `json:"removed"`
	Plots   plots `json:"plots"`
}

// Service shows the service that the query names.
func (b *Dashboard) Service(ctx context.Context, query Query) (ServiceView, error) {
	service, err := b.store.State.Service(ctx, query.Service)
	if errors.Is(err, jskv.ErrNotFound) || (err == nil && service.State == nil) {
		return ServiceView{Now: time.Now().UnixMilli()}, nil
	} else if err != nil {
		return ServiceView{}, err
	}
	weights, err := b.store.Weights.Get(ctx, service.ID)
	if err != nil && !errors.Is(err, jskv.ErrNotFound) {
		return ServiceView{}, err
	}
	now, token := time.Now(), events.Token(service.ID)
	b.trends.watch(now, token)
	samples, current := b.trends.history(now, token)
	if !current {
		// The last weights stay in the store after health-stats stops, so their call figures may be old.
		for i, node := range weights.Nodes {
			weights.Nodes[i] = events.NodeWeight{Upstream: node.Upstream, Weight: node.Weight, StaticWeight: node.StaticWeight}
		}
	}
	view := viewOfService(service, weights, samples, query.Page)
	view.Now = now.UnixMilli()
	return view, nil
}

func viewOfService(service record.Service, weights events.Weights, samples []sample, page int) ServiceView {
	state := service.State
	view := ServiceView{
		Exists: true, Routes: state.Routes, Owners: state.Service.Owners, Template: state.Service.TemplateName,
		Weighed: len(weights.Nodes) > 0 || len(state.Upstreams) > 0 && len(lbr.InService(state.Upstreams)) == 0,
		Traffic: summarize(weights),
	}
	if len(state.Service.Options) > 0 {
		view.Options = string(plainjson.Encode(state.Service.Options, "  "))
	}
	upstreams := upstreamsOf(service)
	nodes := nodesOf(upstreams, weights)
	if service.Rollout != nil {
		view.Rollout = viewOfRollout(service.Rollout, samples)
		markSides(nodes, service.Rollout)
	}
	view.NodeCounts = countNodes(upstreams)
	view.Weighted = slices.ContainsFunc(nodes, func(n nodeRow) bool { return n.Drained || n.Static.Int() != lbr.DefaultWeight })
	if len(nodes) > nodesPerPage {
		// Unhealthy nodes come first, so that they are on the first page.
		slices.SortStableFunc(nodes, func(a, b nodeRow) int { return oneIf(b.Shed || b.Failing) - oneIf(a.Shed || a.Failing) })
	}
	view.Nodes, view.Paging = pageOf(append(nodes, removedNodes(nodes, samples)...), page, nodesPerPage)
	view.Times = plot(view.Nodes, samples)
	return view
}

// nodesOf lists a service's nodes by address. Of an address in several upstream groups, it takes the upstream that counts.
func nodesOf(upstreams []lbr.Upstream, weights events.Weights) []nodeRow {
	byAddress, shed := make(map[string]nodeRow, len(weights.Nodes)), shedNodes(weights)
	for i, node := range weights.Nodes {
		byAddress[node.Upstream] = nodeRow{NodeWeight: node, Shed: shed[i], Failing: isFailing(node.SuccessRate)}
	}
	nodes := make([]nodeRow, len(upstreams))
	for i, upstream := range upstreams {
		node := byAddress[upstream.Address]
		node.Upstream, node.Rack, node.Request = upstream.Address, upstream.RackID, upstream.RequestID
		node.Static, node.Drained = upstream.Weight, upstream.Drained
		nodes[i] = node
	}
	slices.SortStableFunc(nodes, func(a, b nodeRow) int {
		return cmp.Or(cmp.Compare(a.Upstream, b.Upstream), oneIf(a.Drained)-oneIf(b.Drained), b.Static.Int()-a.Static.Int())
	})
	return slices.CompactFunc(nodes, func(a, b nodeRow) bool { return a.Upstream == b.Upstream })
}

// removedNodes lists those that only the samples have, the most recently removed first.
func removedNodes(nodes []nodeRow, samples []sample) (removed []nodeRow) {
	listed := make(map[string]bool, len(nodes))
	for _, node := range nodes {
		listed[node.Upstream] = true
	}
	for _, sample := range slices.Backward(samples) {
		for _, address := range sample.nodes {
			if !listed[address] {
				listed[address] = true
				removed = append(removed, nodeRow{NodeWeight: events.NodeWeight{Upstream: address}, Removed: true})
			}
		}
	}
	return removed
}
