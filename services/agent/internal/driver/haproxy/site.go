package haproxy

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/pin"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/portable"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/weights"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// site is one service, rendered. It does not change once it is complete.
type site struct {
	service  driver.Service
	warnings []string
	// timeouts is zero under a user's templates.
	timeouts portable.Timeouts

	pins  pin.Pins
	nodes pin.Endpoints
	// nodeAt gives the canonical address of the first node that has each endpoint.
	nodeAt map[netip.AddrPort]string

	split      weights.Split
	renderedAt time.Time
	// text is the site's configuration, in whole lines. For an attached HAProxy, files has it under the user's names.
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
func (s *site) addLost(lost pin.Endpoints, next *site) {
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
	r := renderer{attached: cfg.Socket != ""}
	if cfg.Baragon != nil && cfg.Baragon.HasTemplates() {
		r.custom, r.settings = cfg.Baragon, cfg.Baragon.Settings
	}
	r.settings.NoSnippets, r.settings.Rack, r.settings.AgentID = cfg.NoSnippets, cfg.Rack, cfg.AgentID
	r.settings.Resolver = cmp.Or[template.Resolver](cfg.Resolver, net.DefaultResolver)
	return r
}

// lookUp is needed because HAProxy accepts a host name at run time, and then never looks it up.
func (r *renderer) lookUp(ctx context.Context, services []driver.Service) pin.Answers {
	var targets []string
	for _, service := range services {
		// An address that cannot be read is reported when its service is rendered.
		nodes, _ := portable.Nodes(service.Upstreams)
		for _, node := range nodes {
			targets = append(targets, node.Target)
		}
	}
	return pin.LookUp(ctx, r.settings.Resolver, targets)
}

// render returns a service's site, given its previous one or nil. Its error is a [*driver.Error].
func (r *renderer) render(ctx context.Context, service driver.Service, previous *site, answers pin.Answers) (*site, error) {
	previous = cmp.Or(previous, &site{})
	s := &site{service: service, split: previous.split, renderedAt: previous.renderedAt}
	err := r.read(s, answers, previous.pins)
	if err == nil {
		err = r.write(ctx, s, previous)
	}
	if _, labelled := errors.AsType[*driver.Error](err); err != nil && !labelled {
		err = &driver.Error{Step: driver.StepRender, ServiceID: s.id(), Err: err}
	}
	return s, err
}

// reweigh returns a site with another split and the same nodes.
func (r *renderer) reweigh(ctx context.Context, previous *site, split weights.Split) (*site, error) {
	s := *previous
	s.split = split
	return &s, r.fill(ctx, &s)
}

// read checks a site's service, and finds its timeouts and endpoints.
func (r *renderer) read(s *site, answers pin.Answers, earlier pin.Pins) (err error) {
	if definition := s.service.Definition; r.custom == nil {
		if err := portable.CheckTemplateName(definition.TemplateName, "haproxy"); err != nil {
			return &driver.Error{Step: driver.StepTemplate, ServiceID: s.id(), Err: err}
		}
		if s.timeouts, err = stockTimeouts(definition); err != nil {
			return err
		}
		s.warnings = portable.IgnoredOptions(definition.Options, "haproxy")
	}
	if !r.attached {
		if err := checkRoutes(s.service.Routes); err != nil {
			return err
		}
	}
	nodes, err := portable.Nodes(s.service.Upstreams)
	if err != nil {
		return err
	}
	s.pins, s.nodes, s.nodeAt = pin.Pins{}, make(pin.Endpoints, len(nodes)), make(map[netip.AddrPort]string, len(nodes))
	for _, node := range nodes {
		if s.nodes[node.Address], err = s.pins.Pin(node.Target, answers, earlier); err != nil {
			return err
		}
		for _, endpoint := range s.nodes[node.Address] {
			s.nodeAt[endpoint] = cmp.Or(s.nodeAt[endpoint], node.Address)
		}
	}
	return nil
}

// write gives a site its files. A template that prints the time must not make every repeat a change.
func (r *renderer) write(ctx context.Context, s, previous *site) error {
	if r.custom != nil && !s.renderedAt.IsZero() {
		if err := r.fill(ctx, s); err != nil || s.readsAs(previous) {
			return err
		}
	}
	s.renderedAt = time.Now()
	return r.fill(ctx, s)
}

func (r *renderer) fill(ctx context.Context, s *site) error {
	if r.custom == nil {
		s.text = stockBackend(s)
		s.layout = readLayout(s.text, true)
		return nil
	}

	pinned, split := s.service, weights.Split{}
	pinned.Upstreams = s.nodes.Upstreams(pinned.Upstreams)
	for endpoint, address := range s.nodeAt {
		split[endpoint.String()] = s.split.Of(address)
	}
	outputs, err := r.custom.RenderWeighted(ctx, r.settings, pinned, split, s.renderedAt)
	if err != nil {
		return err
	}
	var text strings.Builder
	for i := range outputs {
		// HAProxy refuses a file whose last line has no end.
		outputs[i].Text = strings.TrimRight(outputs[i].Text, " \t\n") + "\n"
		text.WriteString(outputs[i].Text)
	}
	if s.text = text.String(); r.attached {
		s.files = baragon.Files(outputs)
	}
	s.layout = readLayout(s.text, !r.attached)
	return nil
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
