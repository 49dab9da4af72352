// Package backup reads Baragon's state and Ballast's backups, and plans the
// API calls that import them. It does no I/O.
package backup

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// The versions of a [Backup]. Add one for any new field, which an older release would drop.
const (
	firstFormat = iota + 1
	// weightsFormat adds an upstream's weight and drained mark.
	weightsFormat
	newestFormat = weightsFormat
)

// FormatFor returns the oldest format that holds the services whole, so that an older release reads every backup that it can.
func FormatFor(services []events.Desired) int {
	weighted := func(u lbr.Upstream) bool { return u.Drained || u.Weight != lbr.Weight{} }
	for _, service := range services {
		if slices.ContainsFunc(service.Upstreams, weighted) {
			return weightsFormat
		}
	}
	return firstFormat
}

// Backup is all that an empty Ballast needs to route as another did. It has no keys and no history.
type Backup struct {
	Format       int              `json:"format"`
	Services     []events.Desired `json:"services"`
	Aliases      []Alias          `json:"aliases"`
	TargetCounts []TargetCount    `json:"targetCounts"`
}

// Alias is a name that a request may give in place of groups.
type Alias struct {
	Name             string   `json:"name"`
	Groups           []string `json:"groups"`
	Domains          []string `json:"domains"`
	EdgeCacheDomains []string `json:"edgeCacheDomains"`
}

// TargetCount is how many live agents a group should have.
type TargetCount struct {
	Group string `json:"group"`
	Count int    `json:"count"`
}

// Restore is a request with explicit routes. Otherwise routes are derived from the domains that agents announce.
type Restore struct {
	lbr.Request
	Routes []events.Route `json:"routes"`
}

// CheckRoutes returns an error unless the routes are possible for the service:
// each of its groups must have all of its paths on one or more of its hosts.
func CheckRoutes(service lbr.Service, routes []events.Route) error {
	if len(routes) == 0 {
		return errors.New("there are none")
	}
	if len(routes) > limit.Routes {
		return fmt.Errorf("there are %d, and the limit is %d", len(routes), limit.Routes)
	}
	paths := append([]string{service.BasePath}, service.AdditionalPaths...)
	for i, route := range routes {
		matches := func(domain string) bool { return strings.ToLower(domain) == route.Domain }
		switch {
		case !slices.Contains(service.Groups, route.Group):
			return fmt.Errorf("routes[%d] has the group %.80q, which is not one of the service's", i, route.Group)
		case route.Domain != "" && !slices.ContainsFunc(service.Domains, matches):
			return fmt.Errorf("routes[%d] has the domain %.80q, which is not one of the service's in lower case", i, route.Domain)
		case !slices.Contains(paths, route.Path):
			return fmt.Errorf("routes[%d] has the path %.80q, which is not one of the service's", i, route.Path)
		case slices.Contains(routes[:i], route):
			return fmt.Errorf("routes[%d] is given twice", i)
		}
	}
	for _, route := range routes {
		for _, path := range paths {
			if !slices.Contains(routes, events.Route{Group: route.Group, Domain: route.Domain, Path: path}) {
				return fmt.Errorf("group %q has no route for %.80q", route.Group, route.Domain+path)
			}
		}
	}
	for _, group := range service.Groups {
		if !slices.ContainsFunc(routes, func(route events.Route) bool { return route.Group == group }) {
			return fmt.Errorf("group %q has none", group)
		}
	}
	return nil
}
