package nginx

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/options"
)

// nginx's own way to cut a prefix decodes the path. So the prefix is matched in the URI as it was sent, and what follows
// it goes in $ballast_rest.

const (
	slashes = `(?:/|%2[fF])`
	// dotSegment matches a rest whose path has a . or .. segment.
	dotSegment = `^(?:[^?]*(?:/|%2f))?(?:\.|%2e){1,2}(?:$|[/?#]|%2f)`
	// bytesPerPattern keeps a pattern within the 4 KiB that nginx allows a word.
	bytesPerPattern = 150
)

// stripLines returns the directives that set $ballast_rest, and that answer 400 where there is no prefix to cut.
func stripLines(path string, h2c bool) (lines []string) {
	refuse := func(variable, operator, pattern string) {
		lines = append(lines, fmt.Sprintf("if (%s %s %s) { return 400; }", variable, operator, quote(pattern)))
	}
	prefix := []byte(strings.TrimRight(path, "/"))
	var patterns []string
	for chunk := range slices.Chunk(prefix, bytesPerPattern) {
		patterns = append(patterns, spellings(chunk))
	}
	if len(patterns) == 0 {
		patterns = []string{""}
	}
	patterns[len(patterns)-1] += slashes + "*+"
	variable := "$request_uri"
	for _, pattern := range patterns {
		refuse(variable, "!~", "^"+pattern+"(?<ballast_rest>.*)")
		variable = "$ballast_rest"
	}
	refuse(variable, "~*", dotSegment)
	if h2c {
		// grpc_pass takes a path only in decoded form, in which this would become a slash. See $ballast_h2c_path.
		refuse(variable, "~*", `^[^?]*%2f`)
		refuse("$uri", "!~", fmt.Sprintf(`(?s)^.{%d}/*(?<ballast_decoded_rest>.*)`, len(prefix)))
	}
	return lines
}

// spellings returns a pattern for each way in which a client may write a part of a path. It holds none of the part's own
// bytes but letters and digits.
func spellings(part []byte) string {
	var pattern strings.Builder
	for _, b := range part {
		switch {
		case b == '/':
			pattern.WriteString(slashes + "++")
		case strings.IndexByte("%?#", b) >= 0:
			fmt.Fprintf(&pattern, "(?i:%%%02x)", b)
		case 'a' <= b|0x20 && b|0x20 <= 'z', '0' <= b && b <= '9':
			fmt.Fprintf(&pattern, "(?:%c|(?i:%%%02x))", b, b)
		default:
			fmt.Fprintf(&pattern, `(?:\x%02x|(?i:%%%02x))`, b, b)
		}
	}
	return pattern.String()
}

// forwardedPrefix returns the value of X-Forwarded-Prefix for a route, as a word of nginx's configuration.
func forwardedPrefix(path string) string {
	escaped := options.ForwardedPrefix(path)
	return quote("${ballast_outer_prefix}" + strings.ReplaceAll(escaped, "$", "${ballast_dollar}"))
}
