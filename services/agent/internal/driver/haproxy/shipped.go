package haproxy

import (
	"context"
	"crypto/sha256"
	_ "embed"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/ballast-lb/ballast/internal/platform/lists"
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
	// maxForwardedLines is how many lines of X-Forwarded-For are kept. Each proxy in front adds at most one.
	maxForwardedLines = 8
	// noBackend is the route target of a service whose templates define no backend. It answers 503.
	noBackend = "ballast:none"
	// successorSocket is where an old worker reaches the current one.
	successorSocket = "../" + runDir + "/successor.sock"
)

// successor is the server through which an old worker passes calls to the current one.
var successor = serverID{"ballast:successor", "next"}

//go:embed templates/main.hbs
var mainTemplate string

// renderMain returns the frontend and the defaults.
func (m *managed) renderMain() (string, error) {
	t, err := template.Parse(template.Source{File: "main.hbs", Text: mainTemplate})
	if err != nil {
		return "", err
	}
	forwardedLines := make([]string, maxForwardedLines)
	for i := range forwardedLines {
		forwardedLines[i] = strconv.Itoa(i + 1)
	}
	vars := lbr.Options{
		"listen":         m.addr.String(),
		"routesFile":     routesFile,
		"climbs":         make([]string, maxDotDots),
		"trusted":        lists.Map(m.trusted, netip.Prefix.String),
		"forwardedLines": forwardedLines,

		"shipped":          m.shipped,
		"successor":        successor.String(),
		"successorBackend": successor.backend,
		"successorName":    successor.name,
		"successorSocket":  successorSocket,
	}
	if m.outcomes != nil {
		vars["outcomeLog"], vars["outcomeFormat"], vars["onlyFailures"] = m.outcomes.addr(), m.outcomes.format(), m.outcomes.onlyFailures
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
	fmt.Fprintf(&out, "# Service %q. Written by Ballast, which undoes any edit.\nbackend %s\n", s.ID(), backendName(s.ID()))
	// Without http-no-delay the kernel holds each small part of a stream for up to 200 ms.
	out.WriteString("    option abortonclose\n    option http-no-delay\n    http-reuse always\n")
	fmt.Fprintf(&out, "    timeout connect %dms\n    timeout server %dms\n", s.Timeouts.Connect.Milliseconds(), s.Timeouts.Read.Milliseconds())
	weights := s.serverWeights()
	for _, endpoint := range s.Endpoints() {
		// Each delay closes half of the idle connections. All are gone within about 2 s, so that the node does not
		// close one just as a call is sent on it.
		fmt.Fprintf(&out, "    server %s:%d %s weight %d pool-purge-delay 200ms\n", endpoint.Addr(), endpoint.Port(), endpoint, weights[endpoint])
	}
	return out.String()
}
