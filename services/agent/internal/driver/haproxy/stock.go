package haproxy

import (
	"context"
	"crypto/sha256"
	_ "embed"
	"fmt"
	"maps"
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

	// maxClimb is how many levels of ".." in a row a call's path may have.
	maxClimb = 8
	// noBackend is where the routes lead of a service whose templates give it none. They answer 503.
	noBackend = "ballast:none"
	// successorSocket is where an old worker reaches the current one.
	successorSocket = "../" + runDir + "/successor.sock"
)

// successor is the server that stands for the current worker in an old one.
var successor = serverID{"ballast:successor", "next"}

//go:embed templates/main.hbs
var mainTemplate string

// renderMain returns the frontend and the defaults. outcomes is nil if calls are not logged.
// stock says that no user's template adds to it, so that every call comes through this frontend.
func renderMain(listen netip.AddrPort, outcomes *outcomeLog, stock bool) (string, error) {
	t, err := template.Parse(template.Source{File: "main.hbs", Text: mainTemplate})
	if err != nil {
		return "", err
	}
	vars := lbr.Options{
		"listen":     listen.String(),
		"routesFile": routesFile,
		"climbs":     make([]string, maxClimb),

		"stock":            stock,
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

// stockFiles returns the files that lead calls to the sites' backends.
func stockFiles(main string, sites []*site) fileset.Files {
	var routes []string
	for _, s := range sites {
		backend := s.layout.entry
		if backend == "" {
			backend = noBackend
		}
		for _, route := range s.service.Routes {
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
	mapPath = regexp.MustCompile(`^/[^\s\p{Cc}]*$`)
)

// checkRoutes refuses a route that would not be one word of the map, which has no quoting.
func checkRoutes(routes []driver.Route) error {
	for _, route := range routes {
		switch {
		case !mapHost.MatchString(route.Host):
			return fmt.Errorf("the domain %q is not a host name that can be served", route.Host)
		case !mapPath.MatchString(route.Path):
			return fmt.Errorf("the path %.100q must start with a slash, and have no space or control character", route.Path)
		}
	}
	return nil
}

var notPlain = regexp.MustCompile(`[^\w.-]+`)

// backendName returns the name of a service's stock backend. No two ids share one.
func backendName(id string) string {
	plain := fmt.Sprintf("%.100s", notPlain.ReplaceAllString(id, "_"))
	if plain == id {
		return "ballast_" + id
	}
	hash := sha256.Sum256([]byte(id))
	return fmt.Sprintf("ballast_%s:%x", plain, hash[:12])
}

// stockBackend returns a site's section.
func stockBackend(s *site) string {
	var out strings.Builder
	fmt.Fprintf(&out, "# Service %q. Written by Ballast, which undoes any edit.\nbackend %s\n    option abortonclose\n", s.id(), backendName(s.id()))
	fmt.Fprintf(&out, "    timeout connect %dms\n    timeout server %dms\n", s.timeouts.Connect.Milliseconds(), s.timeouts.Read.Milliseconds())
	for _, endpoint := range slices.SortedFunc(maps.Keys(s.nodeAt), netip.AddrPort.Compare) {
		// An idle connection is soon closed, so that the node is not the first to close it, just as a call is sent.
		fmt.Fprintf(&out, "    server %s:%d %s weight %d pool-purge-delay 1s\n",
			endpoint.Addr(), endpoint.Port(), endpoint, s.split.Of(s.nodeAt[endpoint]))
	}
	return out.String()
}
