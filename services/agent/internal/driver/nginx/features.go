package nginx

import (
	"errors"
	"fmt"
	"regexp"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// The names of the log formats in main.hbs.
const (
	outcomeFormatName     = "ballast_outcomes"
	grpcOutcomeFormatName = "ballast_grpc_outcomes"
)

// features is what a managed nginx offers its services. It never changes.
type features struct {
	lua, outcomes, accessLog, https bool
	// grpc is set if nginx can call upstreams in HTTP/2, and http2 if clients can call nginx in it.
	grpc, http2 bool
}

// logDirectives returns those of a block whose outcomes have this format. An inner block inherits none if it has any.
func (f features) logDirectives(outcomeFormat string) (lines []string) {
	buffered := "buffer=64k flush=" + nginxTime(logInterval)
	if f.outcomes {
		lines = append(lines, fmt.Sprintf("access_log %s %s %s if=$upstream_addr;", outcomeLogName, outcomeFormat, buffered))
	}
	if f.accessLog {
		lines = append(lines, fmt.Sprintf("access_log %s ballast_calls %s;", callLogName, buffered))
	}
	return lines
}

// grpcLogDirectives returns those of an h2c location. See [breaks].
func (f features) grpcLogDirectives() []string {
	lines := f.logDirectives(grpcOutcomeFormatName)
	if f.outcomes {
		lines = append(lines, "error_log stderr warn;", "error_log "+outcomeLogName+" error;")
	}
	return lines
}

var (
	passDirective  = regexp.MustCompile(`^\w+_pass$`)
	proxyDirective = regexp.MustCompile(`(^|[\s;{])proxy_\w+\s`)
	rewrite        = regexp.MustCompile(`\brewrite\s`)
	certDirective  = regexp.MustCompile(`\bssl_certificate\s`)
	logDirective   = regexp.MustCompile(`\baccess_log\s`)
)

// check refuses the options that cannot work together, or on this nginx.
func (f features) check(o serviceOptions, overridden bool) error {
	const protocol, stripPrefix, wholeSegments = "options.ballast.protocol", "options.ballast.stripPrefix", "options.ballast.wholeSegments"
	conflict := func(feature, option, why string) error {
		return fmt.Errorf("%s cannot be used with option %s, which %s", feature, option, why)
	}
	switch {
	case o.h2c && !f.grpc:
		return errors.New(protocol + " is h2c, which needs an nginx that was built " + http2Module + " and with its gRPC module")
	case o.h2c && overridden:
		return conflict(protocol, overrideOption, "calls its target in HTTP/1.1")
	case o.stripPrefix && overridden:
		return conflict(stripPrefix, overrideOption, "decides the upstream's path itself")
	case o.stripPrefix && o.modifier.IsRegexp():
		return conflict(stripPrefix, modifierOption, "makes the path a regular expression")
	case o.wholeSegments && o.modifier.IsRegexp():
		return conflict(wholeSegments, modifierOption, "makes the path a regular expression")
	}
	for key := range o.locationSets {
		if o.h2c && passDirective.MatchString(key) {
			return conflict(protocol, locationSnippetOption, "has "+key)
		}
	}
	return nil
}

// warnings names what a service will not get as it may expect.
func (f features) warnings(o serviceOptions) (warnings []driver.Warning) {
	warnIf := func(applies bool, text string) {
		if applies {
			warnings = append(warnings, driver.Warning{Code: driver.WarnIgnored, Text: text})
		}
	}
	warnIf(o.h2c && !f.http2, "gRPC clients cannot reach this nginx: it takes HTTP/2 only over HTTPS, which BALLAST_PROXY_CERT_DIR turns on")
	warnIf(o.h2c && mentions(o.locationSnippet, proxyDirective),
		"the proxy_ directives of option "+locationSnippetOption+" have no effect under the protocol h2c: use their grpc_ forms")
	warnIf(o.h2c && o.stripPrefix,
		"under the protocol h2c, nginx's stripPrefix decodes a path's needless escapes, and answers 400 to one with %2F")
	warnIf(o.stripPrefix && mentions(o.locationSnippet, rewrite),
		"stripPrefix starts from the path that the client sent, whatever a rewrite in option "+locationSnippetOption+" makes of it")
	warnIf(f.accessLog && mentions(o.serverSnippet+"\n"+o.locationSnippet, logDirective),
		"a snippet has access_log, so BALLAST_ACCESS_LOG lacks the calls that it applies to")
	warnIf(f.https && mentions(o.serverSnippet, certDirective),
		"option "+serverSnippetOption+" has ssl_certificate, and its hosts can get only that or those of BALLAST_PROXY_CERT_DIR: move the pair there")
	return warnings
}
