package dashboard

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// catalog holds the fields of each service that are needed to search and list it.
type catalog struct {
	byID map[string]*listing
	// sorted is nil after a change.
	sorted []*listing
}

// listing never changes once it is made.
type listing struct {
	ID string `json:"id"`
	// Routes holds the first few, as domain and path.
	Routes     []string `json:"routes"`
	RouteCount int      `json:"routeCount"`
	Groups     []string `json:"groups"`
	NodeCounts
	// Rollout is the percent of a rollout's current step, or 0.
	Rollout int `json:"rollout"`

	token, text string
}

func newCatalog() *catalog { return &catalog{byID: map[string]*listing{}} }

func (c *catalog) apply(entry store.ServiceEntry) {
	c.sorted = nil
	if entry.State == nil {
		delete(c.byID, entry.ID)
		return
	}
	service, upstreams := entry.State.Service, upstreamsOf(entry.Service)
	var routes []string
	for _, route := range entry.State.Routes {
		if name := route.Domain + route.Path; !slices.Contains(routes, name) {
			routes = append(routes, name)
		}
	}
	c.byID[entry.ID] = &listing{
		ID: entry.ID, Routes: first(routes, 2), RouteCount: len(routes), Groups: service.Groups, NodeCounts: countNodes(upstreams),
		Rollout: percentOf(entry.Rollout), token: events.Token(entry.ID),
		text: searchable(slices.Concat([]string{entry.ID}, routes, service.Groups, service.Owners, plan.Addresses(upstreams))),
	}
}

// all returns the listings by id, in a slice that is never written again.
func (c *catalog) all() []*listing {
	if c.sorted == nil {
		c.sorted = slices.SortedFunc(maps.Values(c.byID), func(a, b *listing) int { return cmp.Compare(a.ID, b.ID) })
	}
	return c.sorted
}

// ServiceList is a page of services. Counts says how many of those found pass each filter.
type ServiceList struct {
	Paging
	Counts map[string]int `json:"counts"`
	Rows   []serviceRow   `json:"rows"`
}

type serviceRow struct {
	*listing
	// Traffic is nil for a service with no calls.
	Traffic *trafficSummary `json:"pulse"`
}

// Services lists the services by id. Its filters are "busy" and "unwell".
func (b *Dashboard) Services(ctx context.Context, query Query) (ServiceList, error) {
	var all []*listing
	if err := b.catalog.read(ctx, func(c *catalog) { all = c.all() }); err != nil {
		return ServiceList{}, err
	}
	now := time.Now()
	list := findServices(all, query, func(token string) *trafficSummary { return b.trends.trafficSummary(now, token) })
	for _, row := range list.Rows {
		b.trends.watch(now, row.token)
	}
	return list, nil
}

func findServices(all []*listing, query Query, summarize func(token string) *trafficSummary) ServiceList {
	var found []serviceRow
	var busy, unhealthy, matching int
	matches, exact := query.matcher(), strings.TrimSpace(query.Search)
	for _, service := range all {
		if !matches(service.text) {
			continue
		}
		row := serviceRow{service, summarize(service.token)}
		isBusy, isUnhealthy := row.Traffic != nil, service.InService == 0 || row.Traffic.unhealthy()
		matching, busy, unhealthy = matching+1, busy+oneIf(isBusy), unhealthy+oneIf(isUnhealthy)
		switch {
		case query.Only == "busy" && !isBusy, query.Only == "unwell" && !isUnhealthy:
		case service.ID == exact:
			found = slices.Insert(found, 0, row)
		default:
			found = append(found, row)
		}
	}
	rows, paging := pageOf(found, query.Page, pageSize)
	return ServiceList{paging, map[string]int{"all": matching, "busy": busy, "unwell": unhealthy}, first(rows, pageSize)}
}

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}
