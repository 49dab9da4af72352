// Package driver is the contract between the agent and a load balancer.
package driver

import (
	"context"
	"errors"

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Driver makes one load balancer serve the services that it is given.
//
// The agent calls Start, then Apply any number of times, then Stop, one call at a time. Neither side modifies a
// [Service] after it has been passed.
type Driver interface {
	// Capabilities may be called at any time, and its result never changes.
	Capabilities() Capabilities

	// Start begins to serve exactly these services. It skips a service that cannot be served, and returns its error
	// in refused, by id, so that the others still start.
	Start(ctx context.Context, services []Service) (refused map[string]error, err error)

	// Apply makes all of the change or, with an error, none of it. When it returns nil, new connections are served
	// by the new state, unless a warning says otherwise. A change that alters nothing causes no reload.
	Apply(ctx context.Context, change Change) (Warnings, error)

	// Drained returns a channel that is closed once the address has no open call, and can get no new one, from any
	// service that it was removed from. If that is true now, the channel is closed already. Watching ends with ctx.
	// Drained may be called at any time after Start.
	Drained(ctx context.Context, address string) <-chan struct{}

	// Files returns a service's part of the proxy's configuration, by file path. It may be called at any time after
	// Start.
	Files(serviceID string) map[string]string

	// Stop takes no more connections and lets open calls finish until ctx ends.
	// If it ends with the cause [ErrReleased], they go on, and Release follows.
	Stop(ctx context.Context) error

	// Release leaves the proxy, and the driver's folder, to the next agent. Calls go on, and count in that agent's drains.
	// It takes the place of Stop, unless the driver is a [Finisher].
	Release()
}

// ErrReleased ends a Stop because another agent is taking over.
var ErrReleased = errors.New("another agent is taking over")

// Finisher is a [Driver] whose calls stay in the agent's process after Release.
type Finisher interface {
	// Finish leaves new connections to the next agent, and waits until its own have closed or ctx ends. Stop follows.
	Finish(ctx context.Context)
}

// Capabilities says what a driver can do with its settings. Callers use it in place of the driver's name.
type Capabilities struct {
	// OutlivesAgent is set if the system runs the proxy, so that it still routes calls after Stop.
	OutlivesAgent bool
	// ReportsOutcomes is set if the driver is [Adaptive], and says how its calls ended.
	ReportsOutcomes bool
	// FollowsWeights is set if published weights steer the driver's calls. It implies ReportsOutcomes.
	FollowsWeights bool
	// Confirms is set if the driver sees the running proxy: Apply confirms that a change is live, and Drained
	// waits for open calls.
	Confirms bool
	// UserTemplates is set if the user's templates, and not the driver, decide what routes and options mean.
	UserTemplates bool
}

// Checker is a [Driver] whose proxy is a separate process, which can die.
type Checker interface {
	// CheckAlive returns why the proxy is down, or nil. It never waits for an Apply.
	CheckAlive() error
}

// CallCounter is a [Driver] that can say how many calls a drain waits for.
type CallCounter interface {
	// OpenCalls returns how many calls were last seen open to a removed address. A drain may go on at zero, while a
	// call could still reach the address. OpenCalls may be called at any time after Start, and never asks the proxy.
	OpenCalls(address string) int
}

// Service is one service as this load balancer must serve it.
type Service struct {
	Definition lbr.Service
	// Upstreams may be empty: the routes then answer 503. An address may occur
	// more than once, in different upstream groups. Those that are not in service are left out.
	Upstreams []lbr.Upstream
	// Routes are the routes that reach the service here. No two services share one.
	Routes []Route
	// LostRoutes is set when Routes lacks some of the definition's routes, because another service owns them.
	LostRoutes bool
}

// Options returns the service's options.ballast. A stored service may hold anything there, and what is invalid has no effect.
func (s Service) Options() lbr.BallastOptions {
	options, _ := s.Definition.Options.Ballast()
	return options
}

// Route is a host and a path prefix.
//
// A call goes to the longest matching prefix among its host's routes. If none of them matches, each wildcard that
// covers the host is tried, longest first, and then the routes with no host. With no match the answer is 404.
type Route struct {
	// Host is in lower case and has no port. Empty means any host, and *.example.com any that ends with .example.com.
	Host string
	// Path is a plain prefix, which starts with a slash: /a matches /ab. The service's options can limit it to whole
	// segments, or make it a regular expression for nginx, which may start with anything.
	Path string
}

// IsWildcard reports whether the route's host stands for all that end like it.
func (r Route) IsWildcard() bool { return hostport.IsWildcard(r.Host) }

// Change is a set of services to change in one step.
type Change struct {
	Put []Service
	// Remove lists service ids. An unknown id is no error.
	Remove []string
	// Generations gives, by service id, the generation whose commit keeps or undoes that service's change, or 0 if the
	// change stands already. What one change has displaced is put back if a later one with its generation undoes it.
	Generations map[string]uint64

	// SkipCheck leaves out the configuration check. The agent never sets it with SkipReload.
	SkipCheck bool
	// SkipReload stores the change and leaves it to the next reload.
	SkipReload bool
	// ForceReload checks and reloads even if nothing changed.
	ForceReload bool
}
