// Package driver is the contract between the agent and a load balancer.
package driver

import (
	"context"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Driver makes one load balancer serve what it is given.
//
// The agent calls Start, then Apply any number of times, then Stop, one call at
// a time. Drained may be called at any moment after Start. Neither side changes
// a [Service] once it has been handed over.
type Driver interface {
	// Start begins to serve exactly these services. One that cannot be served
	// is left out and listed, by id, so that it keeps no other from starting.
	Start(ctx context.Context, services []Service) (refused map[string]error, err error)

	// Apply makes all of the change or, with an error, none of it. When it
	// returns nil, new connections are served by the new state, unless a
	// warning says otherwise. A change that alters nothing costs nothing.
	Apply(ctx context.Context, change Change) (Warnings, error)

	// Drained returns a channel that is closed once the address has no call
	// left, and can get no new one, from any service that it was removed from.
	// If that holds now, the channel is closed already. Watching ends with ctx.
	Drained(ctx context.Context, address string) <-chan struct{}

	// Files returns a service's part of the proxy's configuration, by the path
	// of each file. Like Drained, it may be called at any moment after Start.
	Files(serviceID string) map[string]string

	// Stop takes no more connections and lets open calls finish until ctx ends.
	Stop(ctx context.Context) error
}

// Watched is a [Driver] whose proxy is a process of its own, which it can see.
type Watched interface {
	// Absence says why the proxy does not run, or returns nil. It never waits for an Apply.
	Absence() error
}

// Service is one service as this load balancer must serve it.
type Service struct {
	Definition lbr.Service
	// Upstreams may be empty: the routes then answer 503. An address may occur
	// more than once, in different upstream groups.
	Upstreams []lbr.Upstream
	// Routes are the routes that reach the service here. No two services share one.
	Routes []Route
	// Yielded is set when Routes lacks some of the definition's routes,
	// because another service has taken them.
	Yielded bool
}

// Route is a host and a path prefix.
//
// A call goes to the longest prefix among its host's routes or, if none of them
// matches, among the routes with no host. With no match the answer is 404.
type Route struct {
	// Host is in lower case and has no port. Empty means any host.
	Host string
	// Path starts with a slash. It is a plain prefix: /a matches /ab.
	Path string
}

// Change is a set of services to change in one step.
type Change struct {
	Put []Service
	// Remove lists service ids. An unknown id is no error.
	Remove []string

	// SkipCheck leaves out the configuration check. The agent never sets it with SkipReload.
	SkipCheck bool
	// SkipReload stores the change and leaves it to the next reload.
	SkipReload bool
	// ForceReload checks and reloads even if nothing changed.
	ForceReload bool
}

// Warnings lists, by service id, what a driver ignored or could not confirm.
// Each is a clause that reads well after the agent's name and a colon.
type Warnings map[string][]string

// NotReloaded is the warning for a change that was stored and, because of SkipReload, not loaded.
const NotReloaded = "the change is stored but not live, because of noReload: it takes effect at the next reload"
