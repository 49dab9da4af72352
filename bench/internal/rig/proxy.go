package rig

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// Service is one route and its upstreams.
type Service struct {
	Name      string
	Upstreams []string
}

// Path is the service's prefix.
func (s Service) Path() string { return "/" + s.Name + "/" }

// Without returns the upstreams that another version of the service lacks.
func (s Service) Without(other Service) []string {
	theirs := make(map[string]bool, len(other.Upstreams))
	for _, upstream := range other.Upstreams {
		theirs[upstream] = true
	}
	return slices.DeleteFunc(slices.Clone(s.Upstreams), func(upstream string) bool { return theirs[upstream] })
}

// Setup is what a proxy starts with.
type Setup struct {
	Services []Service
	// ReadTimeout, if set, also has a peer go by least connections and check its upstreams
	// passively. Like the builtin proxy, it then tries up to three nodes if it cannot connect.
	ReadTimeout time.Duration
	// HTTPS has Ballast or Caddy serve that too.
	HTTPS bool
}

// Passive checks take a node out for ejection after so many failures.
const (
	failuresToEject = 3
	ejection        = 2 * time.Second
)

// Proxy is a running load balancer.
type Proxy struct {
	*Process
	// Addr takes traffic, and TLSAddr takes it over HTTPS if that is set up.
	Addr, TLSAddr string
	// Change returns once the proxy says that a service has its new upstreams.
	Change func(ctx context.Context, from, to Service) error
	// Reloads returns how often Ballast has tried to reload its proxy. It is nil for a peer.
	Reloads func(ctx context.Context) (float64, error)
}

// Starter starts one kind of proxy.
type Starter func(*Lab, context.Context, Setup) (Proxy, error)

// Confirm calls a service on a new connection, until the upstream that was added last has answered.
// An answer from one that the service does not have is an error.
func (p Proxy) Confirm(service Service) error {
	conn, err := Dial(p.Addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	newest := service.Upstreams[len(service.Upstreams)-1]
	for range 100 * len(service.Upstreams) {
		switch upstream, err := conn.Get(service.Path()); {
		case err != nil:
			return fmt.Errorf("call %s: %w", service.Name, err)
		case upstream == newest:
			return nil
		case !slices.Contains(service.Upstreams, upstream):
			return fmt.Errorf("a call to %s went to %s, which is not its upstream", service.Name, upstream)
		}
	}
	return fmt.Errorf("no call to %s goes to its upstream %s", service.Name, newest)
}

func (p Proxy) awaitTraffic(ctx context.Context, setup Setup) error {
	return p.await(ctx, func() error { return get(p.Addr, setup.Services[0].Path()) })
}
