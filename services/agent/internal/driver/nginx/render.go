package nginx

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/portable"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/weights"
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
func (r *renderer) render(ctx context.Context, blank site, previous *site, answers lookups) (*site, error) {
	blank.renderedAt = time.Now()
	s := new(blank)
	var earlier pins
	if previous != nil {
		// A template that prints the time must not make every repeat a change.
		earlier, s.renderedAt = previous.pins, previous.renderedAt
	}
	err := r.fill(ctx, s, answers, earlier)
	if err == nil && previous != nil && r.custom != nil && !maps.Equal(s.files, previous.files) {
		s = new(blank)
		err = r.fill(ctx, s, answers, earlier)
	}
	if _, labelled := errors.AsType[*driver.Error](err); err != nil && !labelled {
		err = &driver.Error{Step: driver.StepRender, ServiceID: s.service.Definition.ID, Err: err}
	}
	return s, err
}

// reweigh returns a site with another split. Its host names keep their addresses, so no node comes or goes.
func (r *renderer) reweigh(ctx context.Context, s *site, split weights.Split) (*site, error) {
	answers := lookups{}
	for host, ips := range s.pins {
		answers[host] = lookup{ips: ips}
	}
	return r.render(ctx, site{service: s.service, name: s.name, split: split}, s, answers)
}

func (r *renderer) fill(ctx context.Context, s *site, answers lookups, earlier pins) error {
	s.pins, s.nodes, s.files = pins{}, map[string][]netip.AddrPort{}, fileset.Files{}
	for _, route := range s.service.Routes {
		if !r.attached && (!plainHost.MatchString(route.Host) || route.Host == versionHost) {
			return fmt.Errorf("the domain %q is not a host name that can be served", route.Host)
		}
	}
	nodes, err := portable.Nodes(s.service.Upstreams)
	if err != nil {
		return err
	}
	for _, node := range nodes {
		if s.nodes[node.Address], err = s.pins.pin(node.Target, answers, earlier); err != nil {
			return err
		}
	}
	s.split = maps.Clone(s.split)
	if maps.DeleteFunc(s.split, func(address string, _ int) bool { return s.nodes[address] == nil }); len(s.split) == 0 {
		s.split = nil
	}
	if r.custom != nil {
		return r.fillCustom(ctx, s)
	}

	address, target, err := splitOverride(optionText(s.service.Definition.Options, overrideOption))
	if err != nil {
		return err
	}
	if address != "" {
		endpoints, err := s.pins.pin(address, answers, earlier)
		if err != nil {
			return fmt.Errorf("option %s: %w", overrideOption, err)
		}
		target = endpoints[0].String() + target
	}
	return s.renderStock(ctx, r.settings, cmp.Or(target, s.name))
}

func (r *renderer) fillCustom(ctx context.Context, s *site) error {
	s.retryWindow = unbounded
	pinned := s.service
	pinned.Upstreams = s.pinnedUpstreams()
	outputs, err := r.custom.RenderWeighted(ctx, r.settings, pinned, s.endpointSplit(), s.renderedAt)
	if err != nil {
		return err
	}
	if r.attached {
		s.files = baragon.Files(outputs)
		return nil
	}
	for _, output := range outputs {
		if strings.Contains(strings.ToLower(output.Pattern), "upstream") || serverBlock.MatchString(output.Text) {
			s.addHTTP(output.Text)
		} else {
			s.addServer(output.Text, hostsOf(s.service.Routes), []string{s.service.Definition.BasePath})
		}
	}
	return nil
}

// pinnedUpstreams returns the upstreams with IP addresses in place of names.
func (s *site) pinnedUpstreams() []lbr.Upstream {
	var pinned []lbr.Upstream
	for _, upstream := range s.service.Upstreams {
		address, _ := portable.Canonical(upstream.Address)
		for _, endpoint := range s.nodes[address] {
			upstream.Address = endpoint.String()
			pinned = append(pinned, upstream)
		}
	}
	return pinned
}
