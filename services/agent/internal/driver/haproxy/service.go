package haproxy

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/options"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/resolve"
)

// renderedService is one service's configuration.
type renderedService struct {
	filedriver.Service
	// nodeAt holds, for each endpoint, the address of the first node that has it.
	nodeAt map[netip.AddrPort]string
	// unreachable holds the endpoints that get the lowest weight, whatever is published.
	unreachable endpointSet
	// options is the service's options.ballast, read once.
	options lbr.BallastOptions
	// text is the whole configuration, in complete lines. Only an attached HAProxy reads Files in its place.
	text   string
	layout layout
}

type renderedServices = filedriver.Services[*renderedService]

// Renderer implements [filedriver.Hooks].
func (d *Driver) Renderer(ctx context.Context, services []driver.Service) filedriver.RenderFunc[*renderedService] {
	answers := resolve.LookUp(ctx, d.Settings.Resolver, services)
	return func(ctx context.Context, draft filedriver.Service) (*renderedService, error) {
		s := &renderedService{Service: draft, options: draft.Spec.Options()}
		if previous := d.Services[s.ID()]; previous != nil {
			s.unreachable = previous.unreachable
		}
		return s, d.render(ctx, s, answers)
	}
}

func (d *Driver) render(ctx context.Context, s *renderedService, answers resolve.Answers) (err error) {
	if !d.Baragon.HasTemplates() {
		if s.Timeouts, err = options.ReadTimeouts(s.Spec.Definition, "haproxy"); err != nil {
			return err
		}
		s.Warnings = options.IgnoredOptions(s.Spec.Definition.Options, "haproxy")
	}
	if d.AttachTo == "" {
		if err := cmp.Or(options.RequirePrefixes(s.Spec, "haproxy"), checkRoutes(s.Spec.Routes)); err != nil {
			return err
		}
	}
	if err := s.Resolve(answers); err != nil {
		return err
	}
	s.nodeAt = make(map[netip.AddrPort]string, len(s.Nodes))
	for _, node := range s.Nodes {
		for _, endpoint := range node.Endpoints {
			s.nodeAt[endpoint] = cmp.Or(s.nodeAt[endpoint], node.Address)
		}
	}
	if d.Baragon.HasTemplates() {
		if s.Rendering, err = d.Baragon.Renew(ctx, d.Settings, s.ResolvedSpec(), s.healthByEndpoint(), s.Rendering); err != nil {
			return err
		}
	}
	d.setText(s)
	return nil
}

// withWeights returns a copy of a service with other weights, and the same nodes and timestamp.
func (d *Driver) withWeights(ctx context.Context, previous *renderedService, next steering) (s *renderedService, err error) {
	s = new(*previous)
	s.Weights, s.unreachable = next.published, next.unreachable
	if d.Baragon.HasTemplates() {
		if s.Rendering, err = d.Baragon.Render(ctx, d.Settings, s.ResolvedSpec(), s.healthByEndpoint(), s.Rendering.At); err != nil {
			return nil, err
		}
	}
	d.setText(s)
	return s, nil
}

// setText sets a service's text, files and layout.
func (d *Driver) setText(s *renderedService) {
	if !d.Baragon.HasTemplates() {
		s.text = shippedBackend(s)
	} else {
		s.text, s.Files = "", fileset.Files{}
		for _, output := range s.Rendering.Outputs {
			// HAProxy refuses a file that does not end in a newline.
			text := strings.TrimRight(output.Text, " \t\n") + "\n"
			s.text += text
			for _, name := range output.Names {
				s.Files[name] = text
			}
		}
	}
	s.layout = readLayout(s.text, d.AttachTo == "")
}

func (s *renderedService) sameFiles(other *renderedService) bool {
	return s.text == other.text && maps.Equal(s.Files, other.Files)
}

// placements returns the servers of a service, which may be nil.
func (s *renderedService) placements() (all []placement) {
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

// removedIn returns the nodes that have endpoints which the next version lacks, each with only those endpoints.
// Either version may be nil.
func (s *renderedService) removedIn(next *renderedService) (removed []driver.Node) {
	if s == nil {
		return nil
	}
	kept := func(endpoint netip.AddrPort) bool { return next != nil && next.nodeAt[endpoint] != "" }
	for _, node := range s.Nodes {
		node.Endpoints = slices.DeleteFunc(slices.Clone(node.Endpoints), kept)
		if len(node.Endpoints) > 0 {
			removed = append(removed, node)
		}
	}
	return removed
}

// nodeNames returns how a service, which may be nil, spells the node at each endpoint.
func (s *renderedService) nodeNames() map[netip.AddrPort]string {
	if s == nil {
		return nil
	}
	names := map[netip.AddrPort]string{}
	for _, node := range s.Nodes {
		for _, endpoint := range node.Endpoints {
			names[endpoint] = cmp.Or(names[endpoint], node.Name)
		}
	}
	return names
}
