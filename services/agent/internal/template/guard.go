package template

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// IsSnippet reports whether an option holds raw proxy configuration.
// An override counts, since it can send calls wherever the proxy can reach.
func IsSnippet(option string) bool {
	return strings.HasSuffix(option, "Config") || strings.HasSuffix(option, "Configs") || option == "nginxProxyPassOverride"
}

func refuseSnippets(options lbr.Options) error {
	for _, name := range slices.Sorted(maps.Keys(options)) {
		if IsSnippet(name) && isTrue(fromJSON[text](options[name])) {
			return fmt.Errorf("the option %s is raw proxy configuration, which BALLAST_NO_SNIPPETS has switched off", name)
		}
	}
	return nil
}

var (
	// syntaxPattern matches what nginx or HAProxy could read as syntax. It allows the final $ and the \. of a path
	// that is a regular expression.
	syntaxPattern = regexp.MustCompile("[;{}\"'#`]" + `|\p{Cc}|\$\w|\\(?:[^.]|$)`)
	// commentPattern matches a line that has entered a comment. After a quote, a # may be in a string.
	commentPattern = regexp.MustCompile(`^(?:[^"'#]*[\s;])?#`)
)

// guard returns a request's text in a form that is safe to print after the output so far. The proxy's quoting rules
// are not known, so text that could be read as configuration is refused, unless it is in a comment.
func guard(output, s string) (string, error) {
	syntax := syntaxPattern.FindString(s)
	if syntax == "" {
		return s, nil
	}
	if line := output[strings.LastIndexByte(output, '\n')+1:]; !commentPattern.MatchString(line) {
		return "", fmt.Errorf("%.100q cannot be printed here: the proxy would read its %q as configuration", s, syntax)
	}
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, s), nil
}
