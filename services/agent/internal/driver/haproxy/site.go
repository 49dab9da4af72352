package haproxy

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/options"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/resolve"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// site is one service, rendered. It does not change once it is complete.
type site struct {
	service  driver.Service
	warnings []driver.Warning
	// timeouts is zero under a user's templates.
	timeouts options.Timeouts

	pins  resolve.Pins
	nodes resolve.Endpoints
	// nodeAt gives the canonical address of the first node that has each endpoint.
	nodeAt map[netip.AddrPort]string

	split weights.Weights
	// rendering is zero under the shipped templates.
	rendering baragon.Rendering
	// text is the site's configuration, in whole lines. files has it under the user's names, for an attached HAProxy.
	text   string
	files  fileset.Files
	layout layout
}

// sites is by service id. In a change, nil stands for a removed site.
type sites map[string]*site

func (s *site) id() string { return s.service.Definition.ID }

func (s *site) readsAs(other *site) bool {
	return s.text == other.text && maps.Equal(s.files, other.files)
}

// placements returns the servers of a site, which may be nil.
func (s *site) placements() (all []placement) {
	if s == nil {
		return nil
	}
	for backend, servers := range s.layout.backends {
		for name, line := range servers {
			all = append(all, placement{serverID{backend, name}, line.endpoint})
		}
	}
	return all
}

// addLost adds to lost the endpoints that a site has and the next lacks. Either may be nil.
func (s *site) addLost(lost resolve.Endpoints, next *site) {
	if s == nil {
		return
	}
	for address, endpoints := range s.nodes {
		for _, endpoint := range endpoints {
			if next == nil || next.nodeAt[endpoint] == "" {
				lost[address] = append(lost[address], endpoint)
			}
		}
	}
}

// renderer turns services into sites.
type renderer struct {
	settings template.Settings
	// custom holds the user's templates. Nil means the shipped ones.
	custom *baragon.Config
	// attached is set when the user's HAProxy reads the files, under the user's names.
	attached bool
}

func newRenderer(cfg Config) renderer {
	r := renderer{settings: cfg.Settings, attached: cfg.Socket != ""}
	if cfg.Baragon.HasTemplates() {
		r.custom = cfg.Baragon
	}
	return r
}

// lookUp is needed because HAProxy accepts a host name at run time, and then never looks it up.
func (r *renderer) lookUp(ctx context.Context, services []driver.Service) resolve.Answers {
	return resolve.LookUp(ctx, r.settings.Resolver, services)
}

// render returns a service's site, given its previous one or nil. Its error is a [*driver.Error].
func (r *renderer) render(ctx context.Context, service driver.Service, previous *site, answers resolve.Answers) (*site, error) {
	previous = cmp.Or(previous, &site{})
	s := &site{service: service, split: previous.split}
	err := r.read(s, answers, previous.pins)
	if err == nil && r.custom != nil {
		s.rendering, err = r.custom.Renew(ctx, r.settings, s.pinned(), s.endpointSplit(), previous.rendering)
	}
	if err != nil {
		return nil, driver.RenderError(s.id(), err)
	}
	r.fill(s)
	return s, nil
}

// reweigh returns a site with another split, and the same nodes and time.
func (r *renderer) reweigh(ctx context.Context, previous *site, split weights.Weights) (s *site, err error) {
	s = new(*previous)
	if s.split = split; r.custom != nil {
		if s.rendering, err = r.custom.Render(ctx, r.settings, s.pinned(), s.endpointSplit(), s.rendering.At); err != nil {
			return nil, err
		}
	}
	r.fill(s)
	return s, nil
}

// read checks a site's service, and finds its timeouts and endpoints.
func (r *renderer) read(s *site, answers resolve.Answers, earlier resolve.Pins) (err error) {
	if definition := s.service.Definition; r.custom == nil {
		if s.timeouts, err = options.ReadTimeouts(definition, "haproxy"); err != nil {
			return err
		}
		s.warnings = options.IgnoredOptions(definition.Options, "haproxy")
	}
	if !r.attached {
		if err := checkRoutes(s.service.Routes); err != nil {
			return err
		}
	}
	nodes, err := s.service.Nodes()
	if err != nil {
		return err
	}
	s.pins, s.nodeAt = resolve.Pins{}, make(map[netip.AddrPort]string, len(nodes))
	if s.nodes, err = s.pins.PinNodes(nodes, answers, earlier); err != nil {
		return err
	}
	for _, node := range nodes {
		for _, endpoint := range s.nodes[node.Address] {
			s.nodeAt[endpoint] = cmp.Or(s.nodeAt[endpoint], node.Address)
		}
	}
	return nil
}

// fill gives a site its text, files and layout.
func (r *renderer) fill(s *site) {
	if r.custom == nil {
		s.text = stockBackend(s)
	} else {
		s.text, s.files = "", fileset.Files{}
		for _, output := range s.rendering.Outputs {
			// HAProxy refuses a file whose last line has no end.
			text := strings.TrimRight(output.Text, " \t\n") + "\n"
			s.text += text
			for _, name := range output.Names {
				s.files[name] = text
			}
		}
	}
	s.layout = readLayout(s.text, !r.attached)
}

// pinned returns the service with IP addresses in place of host names.
func (s *site) pinned() driver.Service {
	service := s.service
	service.Upstreams = s.nodes.Upstreams(service.Upstreams)
	return service
}

// endpointSplit returns the split by the addresses that stand in the files.
func (s *site) endpointSplit() weights.Weights {
	split := weights.Weights{}
	for endpoint, address := range s.nodeAt {
		split[endpoint.String()] = s.split.Of(address)
	}
	return split
}

// with returns the sites that a change leaves.
func (all sites) with(change sites) []*site {
	after := make(sites, len(all)+len(change))
	maps.Copy(after, all)
	maps.Copy(after, change)
	return slices.DeleteFunc(slices.Collect(maps.Values(after)), func(s *site) bool { return s == nil })
}

// edit returns the files of a change's sites, for an attached HAProxy.
func (all sites) edit() fileset.Edit {
	edit := make(fileset.Edit, len(all))
	for id, s := range all {
		if edit[id] = nil; s != nil {
			edit[id] = s.files
		}
	}
	return edit
}
