package nginx

import (
	"regexp"
	"slices"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// The guard keeps nginx, where the Lua balancer does not pick, from sending a call twice.
//
// nginx can either give up on a call that could not connect, or also repeat one that a node dropped. So a route has two
// locations. The first tries once. After a failure, the second ends a call that was sent, and lets nginx retry any other.
// Calls that nginx never repeats go to the second at once. The variables are in main.hbs.

// sharedRetry is the second location of every ordinary route.
const sharedRetry = "@ballast_retry"

var (
	// The guard's error_page would hide a server's, and does not work once a call has met another.
	serverConflict   = regexp.MustCompile(`\b(error_page|include|(proxy|grpc)_(intercept_errors|next_upstream)|proxy_request_buffering)\b`)
	locationConflict = regexp.MustCompile(`\b(error_page|include)\b`)

	// repeatable matches the keys of directives that mean the same in both locations.
	repeatable = regexp.MustCompile(`^(|add_header|allow|deny|expires|gzip\w*|client_max_body_size|` +
		`(proxy|grpc)_(set_header .*|hide_header|pass_header|redirect|buffer\w*|busy_buffers_size|\w+_timeout))$`)
	// capture matches what a regular expression of the guard's would overwrite.
	capture = regexp.MustCompile(`\$\{?\d`)
)

// allowsGuard reports whether the location snippet can stand in both locations.
func (o serviceOptions) allowsGuard() bool {
	for key := range o.locationSets {
		if !repeatable.MatchString(key) {
			return false
		}
	}
	return !mentions(o.locationSnippet, capture)
}

// guardedLocation returns the variables of location.hbs for a route. Only an ordinary route has a block.
func guardedLocation(body locationBody, block, ownRetry string) lbr.Options {
	if block != "" {
		return lbr.Options{"lines": firstTryLines(locationBody{first: []string{setBlock(block)}, lines: body.lines}, sharedRetry), "retryLines": nil}
	}
	return lbr.Options{"lines": firstTryLines(body, ownRetry), "retryLines": retryLines(body), "retryName": ownRetry}
}

func firstTryLines(body locationBody, retry string) []string {
	once := []string{"proxy_next_upstream off;", "proxy_request_buffering on;", "client_body_buffer_size 128k;"}
	if body.h2c {
		once = []string{"grpc_next_upstream off;"}
	}
	return slices.Concat(body.first, body.lines, []string{
		"if ($ballast_sent_once) { return 502; }",
		"error_page 502 504 = " + retry + ";",
		"recursive_error_pages on;",
	}, once, body.last)
}

func retryLines(body locationBody) []string {
	ends := []string{"if ($ballast_final_status = 504) { return 504; }", "if ($ballast_final_status) { return 502; }"}
	if body.h2c {
		ends = append(ends, "if ($ballast_body_lost) { return 502; }")
	}
	return slices.Concat(ends, body.lines, body.last)
}
