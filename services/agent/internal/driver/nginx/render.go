package nginx

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"regexp"
	"strings"

	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/resolve"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// plainPrefix begins the upstream name of a plain id, as it does in Baragon's templates.
const plainPrefix = "baragon_"

var (
	plainID = regexp.MustCompile(`^[\w.-]{1,200}$`)
	// plainHost keeps out what server_name would read as a wildcard or a regular expression.
	plainHost   = regexp.MustCompile(`^([\w-][\w.-]{0,252}|\[[\da-f:.]+\])?$`)
	serverBlock = regexp.MustCompile(`(?m)^\s*server\s*\{`)
)

// renderer turns services into sites.
type renderer struct {
	settings template.Settings
	// custom holds the user's templates. Nil means the stock ones.
	custom *baragon.Config
	// attached is set when the user's nginx.conf includes the files, under the user's names.
	attached bool
}

func newRenderer(cfg Config) renderer {
	r := renderer{settings: cfg.Settings, attached: cfg.PIDFile != ""}
	if cfg.Baragon.HasTemplates() {
		r.custom = cfg.Baragon
	}
	return r
}

// nameFor returns a new service's name. taken reports whether one, in lower case,
// is in use: nginx, like some file systems, does not tell names apart by case.
func nameFor(id string, taken func(lowerName string) bool) string {
	if name := plainPrefix + id; plainID.MatchString(id) && !taken(strings.ToLower(name)) {
		return name
	}
	hash := sha256.Sum256([]byte(id))
	return fmt.Sprintf("ballast_%x", hash[:16])
}

// render completes a site that has only its service, name and split, given the
// previous one or nil. Its error is a [*driver.Error].
func (r *renderer) render(ctx context.Context, blank site, previous *site, answers resolve.Answers) (*site, error) {
	s := &blank
	return s, driver.RenderError(s.service.Definition.ID, r.fill(ctx, s, cmp.Or(previous, &site{}), answers))
}

// reweigh returns a site with another split. Its host names keep their addresses, so no node comes or goes.
func (r *renderer) reweigh(ctx context.Context, s *site, split weights.Weights) (*site, error) {
	return r.render(ctx, site{service: s.service, name: s.name, split: split}, s, nil)
}

func (r *renderer) fill(ctx context.Context, s, previous *site, answers resolve.Answers) error {
	s.pins, s.files = resolve.Pins{}, fileset.Files{}
	for _, route := range s.service.Routes {
		if !r.attached && (!plainHost.MatchString(route.Host) || route.Host == versionHost) {
			return fmt.Errorf("the domain %q is not a host name that can be served", route.Host)
		}
	}
	nodes, err := s.service.Nodes()
	if err != nil {
		return err
	}
	if s.nodes, err = s.pins.PinNodes(nodes, answers, previous.pins); err != nil {
		return err
	}
	for _, host := range rawHosts(s.service.Definition.Options) {
		s.pins.Remember(host, answers, previous.pins)
	}
	s.split = maps.Clone(s.split)
	if maps.DeleteFunc(s.split, func(address string, _ int) bool { return s.nodes[address] == nil }); len(s.split) == 0 {
		s.split = nil
	}
	if r.custom != nil {
		return r.fillCustom(ctx, s, previous)
	}

	address, target, err := splitOverride(optionText(s.service.Definition.Options, overrideOption))
	if err != nil {
		return err
	}
	if address != "" {
		endpoints, err := s.pins.Pin(address, answers, previous.pins)
		if err != nil {
			return fmt.Errorf("option %s: %w", overrideOption, err)
		}
		target = endpoints[0].String() + target
	}
	return s.renderStock(ctx, r.settings, cmp.Or(target, s.name))
}

func (r *renderer) fillCustom(ctx context.Context, s, previous *site) (err error) {
	s.retryWindow = unbounded
	pinned := s.service
	pinned.Upstreams = s.nodes.Upstreams(pinned.Upstreams)
	if s.rendering, err = r.custom.Renew(ctx, r.settings, pinned, s.endpointSplit(), previous.rendering); err != nil {
		return err
	}
	if r.attached {
		s.files = s.rendering.Files()
		return nil
	}
	for _, output := range s.rendering.Outputs {
		if strings.Contains(strings.ToLower(output.Pattern), "upstream") || serverBlock.MatchString(output.Text) {
			s.addHTTP(output.Text)
		} else {
			s.addServer(output.Text, part{hosts: hostsOf(s.service.Routes), paths: []string{s.service.Definition.BasePath}})
		}
	}
	return nil
}
