package parse

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"

	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/internal/request/location"
)

var percentEscape = regexp.MustCompile(`%[[:xdigit:]]{2}`)

// readPath reads a prefix or, if the modifier says so, a regular expression. Only the proxy can check the syntax of that.
func readPath(v value, modifier location.Modifier) string {
	path := v.text()
	if v.absent() {
		v.refuse("is missing")
	}
	if v.kind() != '"' && v.kind() != '0' {
		return path
	}
	// The first release read every path as a prefix, and its digests hold what it found.
	digested := prefixProblem(path)
	problem := digested
	switch {
	case modifier.IsRegexp():
		problem = wordProblem(path)
	case strings.HasPrefix(path, "^"):
		problem += ", unless the option " + location.ModifierOption + " is ~ or ~*"
	}
	if digested != "" {
		v.doc.faults = append(v.doc.faults, fault{field: v.path, problem: problem, digested: digested})
	}
	if problem == "" && percentEscape.MatchString(path) {
		v.warn("has a percent escape, but calls are matched after decoding; write the character itself")
	}
	return path
}

// prefixProblem finds a problem wherever [wordProblem] does.
func prefixProblem(path string) string {
	switch {
	case !strings.HasPrefix(path, "/"):
		return "is " + quote(path) + ", and must start with /"
	case strings.Contains(path, "//") || strings.Contains(path+"/", "/./") || strings.Contains(path+"/", "/../"):
		return cmp.Or(wordProblem(path), "is "+quote(path)+", which no call can match: proxies resolve //, /./ and /../ first")
	default:
		return wordProblem(path)
	}
}

// wordProblem says why a path cannot be one word of a proxy's configuration.
func wordProblem(path string) string {
	switch {
	case path == "":
		return "is empty"
	case len(path) > limit.PathBytes:
		return fmt.Sprintf("is %d bytes long, and the limit is %d", len(path), limit.PathBytes)
	case strings.ContainsFunc(path, isInvisible):
		return "is " + quote(path) + ", and must have no white space or control character"
	default:
		return ""
	}
}
