package measure

import (
	"context"
	"fmt"
	"time"

	"github.com/ballast-lb/ballast/bench/internal/rig"
)

// fleet is a proxy's services. Each has a window on one ring of backends, which a change slides along.
type fleet struct {
	proxy rig.Proxy
	ring  []string
	width int
	// starts holds where each service's window begins.
	starts []int
	// lenient gives a proxy time to serve a change after it has confirmed it. Ballast gets none.
	lenient bool
}

// side is one of the systems that a measure compares.
type side struct {
	name    string
	start   rig.Starter
	lenient bool
	https   bool
}

// overHTTPS returns the side with HTTPS turned on.
func (s side) overHTTPS() side {
	s.name, s.https = s.name+", HTTP/2 over TLS", true
	return s
}

var (
	builtinDriver = side{name: "builtin", start: rig.Serve("builtin")}
	haproxyDriver = side{name: "haproxy", start: rig.Serve("haproxy")}
	nginxDriver   = side{name: "nginx", start: rig.Serve("nginx")}
	bareHAProxy   = side{name: "bare HAProxy", start: (*rig.Lab).HAProxy}
	bareNginx     = side{name: "bare nginx", start: (*rig.Lab).Nginx}
	bareReload    = side{name: "bare nginx, with no check", start: (*rig.Lab).UncheckedNginx}
	caddy         = side{name: "Caddy", start: (*rig.Lab).Caddy, lenient: true}
)

func newFleet(ring []string, services, upstreams int) *fleet {
	f := &fleet{ring: ring, width: upstreams, starts: make([]int, services)}
	for i := range f.starts {
		f.starts[i] = i
	}
	return f
}

func (r *run) startFleet(ctx context.Context, s side, ring []string, services, upstreams int) (f *fleet, err error) {
	f = newFleet(ring, services, upstreams)
	f.lenient = s.lenient
	if f.proxy, err = s.start(r.lab, ctx, rig.Setup{Services: f.services(), HTTPS: s.https}); err != nil {
		return nil, fmt.Errorf("start %s: %w", s.name, err)
	}
	return f, nil
}

func (f *fleet) service(i int) rig.Service {
	service := rig.Service{Name: fmt.Sprintf("s%05d", i), Upstreams: make([]string, f.width)}
	for j := range service.Upstreams {
		service.Upstreams[j] = f.ring[(f.starts[i]+j)%len(f.ring)]
	}
	return service
}

func (f *fleet) services() []rig.Service {
	all := make([]rig.Service, len(f.starts))
	for i := range all {
		all[i] = f.service(i)
	}
	return all
}

// replace gives a service so many new upstreams for its oldest. Different services may change at once.
func (f *fleet) replace(ctx context.Context, i, upstreams int) error {
	from := f.service(i)
	f.starts[i] += upstreams
	return f.proxy.Change(ctx, from, f.service(i))
}

// confirm checks, by calls through the proxy, that a service's last change is served.
func (f *fleet) confirm(ctx context.Context, i int) error {
	check := func() error { return f.proxy.Confirm(f.service(i)) }
	if f.lenient {
		return rig.Await(ctx, 100*time.Microsecond, check)
	}
	return check()
}
