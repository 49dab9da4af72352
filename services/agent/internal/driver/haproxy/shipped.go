package haproxy

import (
	"context"
	"crypto/sha256"
	_ "embed"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

const (
	// mainFile sorts before the services' files, which inherit its defaults.
	mainFile   = "main.cfg"
	routesFile = "routes.map"

	// maxDotDots is how many levels of ".." in a row a call's path may have.
	maxDotDots = 8
	// noBackend is the route target of a service whose templates define no backend. It answers 503.
	noBackend = "ballast:none"
	// successorSocket is where an old worker reaches the current one.
	successorSocket = "../" + runDir + "/successor.sock"
)

// successor is the server through which an old worker passes calls to the current one.
var successor = serverID{"ballast:successor", "next"}

//go:embed templates/main.hbs
var mainTemplate string

// renderMain returns the frontend and the defaults. outcomes is nil if calls are not logged.
// shipped says that no user's template adds to it, so that every call comes through this frontend.
func renderMain(listen netip.AddrPort, outcomes *outcomeLog, shipped bool) (string, error) {
	t, err := template.Parse(template.Source{File: "main.hbs", Text: mainTemplate})
	if err != nil {
		return "", err
	}
	vars := lbr.Options{
		"listen":     listen.String(),
		"routesFile": routesFile,
		"climbs":     make([]string, maxDotDots),

		"shipped":          shipped,
		"successor":        successor.String(),
		"successorBackend": successor.backend,
		"successorName":    successor.name,
		"successorSocket":  successorSocket,
	}
	if outcomes != nil {
		vars["outcomeLog"], vars["outcomeFormat"] = outcomes.addr(), outcomes.format()
	}
	return t.Render(context.Background(), template.Settings{}, template.Input{Extra: vars})
}

// shippedFiles returns the files that route calls to the services' backends.
func shippedFiles(main string, services renderedServices) fileset.Files {
	var routes []string
	for _, s := range services {
		backend := s.layout.entry
		if backend == "" {
			backend = noBackend
		}
		for _, route := range s.Spec.Routes {
			routes = append(routes, route.Host+route.Path+" "+backend+"\n")
		}
	}
	slices.Sort(routes)
	return fileset.Files{
		mainFile:   main,
		routesFile: "# Written by Ballast, which undoes any edit.\n" + strings.Join(routes, ""),
	}
}

var (
	mapHost = regexp.MustCompile(`^([\w-][\w.-]*|\[[\da-f:.]+\])?$`)
	mapPath = regexp.MustCompile(`^[^\s\p{Cc}]*$`)
)

// checkRoutes refuses a route that would not be one word of the map, which has no quoting.
func checkRoutes(routes []driver.Route) error {
	for _, route := range routes {
		switch {
		case !mapHost.MatchString(route.Host):
			return fmt.Errorf("the domain %q is not a host name that can be served", route.Host)
		case !mapPath.MatchString(route.Path):
			return fmt.Errorf("the path %.100q must have no space or control character", route.Path)
		}
	}
	return nil
}

var notPlain = regexp.MustCompile(`[^\w.-]+`)

// backendName returns the name of a service's shipped backend. No two ids share one.
func backendName(id string) string {
	plain := fmt.Sprintf("%.100s", notPlain.ReplaceAllString(id, "_"))
	if plain == id {
		return "ballast_" + id
	}
	hash := sha256.Sum256([]byte(id))
	return fmt.Sprintf("ballast_%s:%x", plain, hash[:12])
}

// shippedBackend returns a service's backend section.
func shippedBackend(s *renderedService) string {
	var out strings.Builder
	fmt.Fprintf(&out, "# Service %q. Written by Ballast, which undoes any edit.\nbackend %s\n    option abortonclose\n", s.ID(), backendName(s.ID()))
	fmt.Fprintf(&out, "    timeout connect %dms\n    timeout server %dms\n", s.Timeouts.Connect.Milliseconds(), s.Timeouts.Read.Milliseconds())
	for _, endpoint := range s.Endpoints() {
		// HAProxy closes idle connections early, so that the node does not close one just as a call is sent on it.
		fmt.Fprintf(&out, "    server %s:%d %s weight %d pool-purge-delay 1s\n",
			endpoint.Addr(), endpoint.Port(), endpoint, s.Weights.Of(s.nodeAt[endpoint]))
	}
	return out.String()
}
