package haproxy

import (
	"context"
	"crypto/sha256"
	_ "embed"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

const (
	// mainFile sorts before the services' files, which inherit its defaults.
	mainFile = "main.cfg"

	// maxDotDots is how many levels of ".." in a row a call's path may have.
	maxDotDots = 8
	// maxForwardedLines is how many lines of X-Forwarded-For are kept. Each proxy in front adds at most one.
	maxForwardedLines = 8
	// These marks stand in the rendered frontend for the rules that depend on the services.
	routeRulesMark, passOnRulesMark = "<route rules>", "<pass-on rules>"
)

// The servers through which a worker passes calls to the current one, by the client's protocol.
// Under a user's templates only HTTP/2 is passed on, since only there can a call begin beside an open one.
var (
	http1Successor = serverID{"ballast:successor", "next"}
	http2Successor = serverID{"ballast:successor-h2", "next"}
	// converter takes a call in HTTP/2 there as one in HTTP/1. The current worker uses it too.
	converter = serverID{"ballast:converter", "next"}

	passOnServers = []serverID{http1Successor, http2Successor, converter}
)

//go:embed templates/main.hbs
var mainTemplate string

// renderMain returns the frontend and the defaults, with the marks in them.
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
		"routeRules":     routeRulesMark,
		"passOnRules":    passOnRulesMark,
		"climbs":         make([]string, maxDotDots),
		"trusted":        lists.Map(m.trusted, netip.Prefix.String),
		"forwardedLines": forwardedLines,

		"shipped":        m.shipped,
		"http1Successor": http1Successor.backend,
		"http2Successor": http2Successor.backend,
		"converter":      converter.backend,
		"runDir":         "../" + runDir,
	}
	if m.tlsAddr.IsValid() {
		vars["tlsListen"], vars["certificateList"] = m.tlsAddr.String(), keyPath(listFile)
		vars["tlsSwitch"], vars["tlsIsOn"] = keyPath(switchFile), switchedOn
	}
	if m.logs != nil {
		maps.Copy(vars, m.logs.templateVars())
	}
	return t.Render(context.Background(), template.Settings{}, template.Input{Extra: vars})
}

// shippedFiles returns the files that route calls to the services' backends.
func shippedFiles(main string, services renderedServices) fileset.Files {
	table := newRouteTable(services)
	files := table.files()
	files[mainFile] = strings.NewReplacer(routeRulesMark, table.rules(), passOnRulesMark, table.passOnRules()).Replace(main)
	return files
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

// h2cRules gives the node the :scheme of its own connection, which some servers insist on, and an :authority.
// HAProxy's rules cannot read trailers, so only a gRPC status in the header is noted.
const h2cRules = `    http-request set-uri http://%[req.fhdr(host)]%[pathq] if { req.fhdr(host) -m len gt 0 } !{ req.fhdr(upgrade) -m found }
    http-response set-var(txn.grpc) res.hdr_val(grpc-status)
`

// shippedBackend returns a service's backend section.
func shippedBackend(s *renderedService) string {
	var out strings.Builder
	fmt.Fprintf(&out, "# Service %q. Written by Ballast, which undoes any edit.\nbackend %s\n", s.ID(), backendName(s.ID()))
	// Without http-no-delay the kernel holds each small part of a stream for up to 200 ms.
	out.WriteString("    option abortonclose\n    option http-no-delay\n    http-reuse always\n")
	fmt.Fprintf(&out, "    timeout connect %dms\n    timeout server %dms\n", s.Timeouts.Connect.Milliseconds(), s.Timeouts.Read.Milliseconds())
	// Each delay closes half of the idle connections. All are gone within about 2 s, so that the node does not
	// close one just as a call is sent on it.
	options := "pool-purge-delay 200ms"
	if s.options.Protocol == lbr.H2C {
		out.WriteString(h2cRules)
		// Few servers take a WebSocket over HTTP/2.
		options += " proto h2 ws h1"
	}
	weights := s.serverWeights()
	for _, endpoint := range s.Endpoints() {
		fmt.Fprintf(&out, "    server %s:%d %s weight %d %s\n", endpoint.Addr(), endpoint.Port(), endpoint, weights[endpoint], options)
	}
	return out.String()
}
