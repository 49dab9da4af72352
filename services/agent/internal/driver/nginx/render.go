package nginx

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"regexp"
	"strings"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/resolve"
)

// baragonPrefix begins the upstream block's name for an id that needs no quoting, as in Baragon's templates.
const baragonPrefix = "baragon_"

var (
	plainID = regexp.MustCompile(`^[\w.-]{1,200}$`)
	// plainHost excludes what server_name would read as a regular expression, or as any wildcard but a leading one.
	plainHost   = regexp.MustCompile(`^((\*\.)?[\w-][\w.-]{0,252}|\[[\da-f:.]+\])?$`)
	serverBlock = regexp.MustCompile(`(?m)^\s*server\s*\{`)
)

// nameFor returns a new service's name. taken gets a name in lower case, because nginx and some file systems ignore
// case.
func nameFor(id string, taken func(lowerName string) bool) string {
	if name := baragonPrefix + id; plainID.MatchString(id) && !taken(strings.ToLower(name)) {
		return name
	}
	hash := sha256.Sum256([]byte(id))
	return fmt.Sprintf("ballast_%x", hash[:16])
}

// Renderer implements [filedriver.Hooks].
func (d *Driver) Renderer(ctx context.Context, services []driver.Service) filedriver.RenderFunc[*renderedService] {
	var hosts []string
	for _, service := range services {
		hosts = append(hosts, snippetHosts(service.Definition.Options)...)
	}
	answers := resolve.LookUp(ctx, d.Settings.Resolver, services, hosts...)
	// reserved holds the service id for each name, in lower case, that this change uses.
	reserved := map[string]string{}
	return func(ctx context.Context, draft filedriver.Service) (*renderedService, error) {
		s, id := &renderedService{Service: draft}, draft.ID()
		if previous := d.Services[id]; previous != nil {
			s.name, s.unreachable = previous.name, previous.unreachable
		} else {
			s.name = nameFor(id, func(name string) bool { return d.names[name] || cmp.Or(reserved[name], id) != id })
		}
		reserved[strings.ToLower(s.name)] = id
		return s, d.render(ctx, s, answers)
	}
}

// render completes a draft that has its name.
func (d *Driver) render(ctx context.Context, s *renderedService, answers resolve.Answers) error {
	for _, route := range s.Spec.Routes {
		if d.AttachTo == "" && (!plainHost.MatchString(route.Host) || route.Host == versionHost) {
			return fmt.Errorf("the domain %q is not a host name that can be served", route.Host)
		}
	}
	earlier := s.Hosts
	if err := s.Resolve(answers); err != nil {
		return err
	}
	for _, host := range snippetHosts(s.Spec.Definition.Options) {
		s.Hosts.Add(host, answers, earlier)
	}
	s.Files, s.Weights, s.unreachable = fileset.Files{}, s.Weights.Only(s.Nodes), s.shunnable(s.unreachable)
	if d.Baragon.HasTemplates() {
		return d.renderCustom(ctx, s)
	}

	address, target, err := splitOverride(optionText(s.Spec.Definition.Options, overrideOption))
	if err != nil {
		return err
	}
	if address != "" {
		endpoints, err := s.Hosts.Endpoints(address, answers, earlier)
		if err != nil {
			return fmt.Errorf("option %s: %w", overrideOption, err)
		}
		target = endpoints[0].String() + target
	}
	return s.renderShipped(ctx, d.Settings, cmp.Or(target, s.name), d.features)
}

// renderCustom renders the user's templates.
func (d *Driver) renderCustom(ctx context.Context, s *renderedService) (err error) {
	s.retryWindow = unbounded
	if s.Rendering, err = d.Baragon.Renew(ctx, d.Settings, s.ResolvedSpec(), s.healthByAddress(), s.Rendering); err != nil {
		return err
	}
	if d.AttachTo != "" {
		// The user's nginx.conf includes the files, under the user's names.
		s.Files = s.Rendering.Files()
		return nil
	}
	for _, output := range s.Rendering.Outputs {
		if strings.Contains(strings.ToLower(output.Pattern), "upstream") || serverBlock.MatchString(output.Text) {
			s.addHTTP(output.Text)
		} else {
			s.addServer(output.Text, part{hosts: hostsOf(s.Spec.Routes), paths: []string{s.Spec.Definition.BasePath}})
		}
	}
	return nil
}
