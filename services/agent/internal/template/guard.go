package template

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/ballast-lb/ballast/internal/request/location"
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
	// nginx tries regular expressions ahead of every prefix, and a user's template may print any other text as it is.
	if modifier := location.ModifierOf(options); !modifier.IsLiteral() {
		return fmt.Errorf("the option %s is %.100q, which can take other services' calls: with BALLAST_NO_SNIPPETS it may only be = or ^~",
			location.ModifierOption, modifier)
	}
	return nil
}

var (
	// syntaxPattern matches what nginx or HAProxy could read as syntax. It allows a final $ and \., which are
	// harmless in any text.
	syntaxPattern = regexp.MustCompile("[;{}\"'#`]" + `|\p{Cc}|\$\w|\\(?:[^.]|$)`)
	// regexpSyntax matches the escapes and counted repeats of a regular expression, which cannot end a directive.
	// Its group is an escaped $, after which nginx would still read a variable.
	regexpSyntax = regexp.MustCompile(`\\(?:(\$)|[^;{}"'#\x60\p{Cc}])|\{\d+(?:,\d*)?\}`)
	// routingPattern matches a line that has entered one of the directives by which nginx routes a call.
	routingPattern = regexp.MustCompile(`(?:^|[\s;{}])(?:location|server_name)\s[^;{]*$`)
	// tildePattern matches a word that starts with a tilde, which there means a regular expression.
	tildePattern = regexp.MustCompile(`(?:^|\s)~`)
	// commentPattern matches a line that has entered a comment. After a quote, a # may be in a string.
	commentPattern = regexp.MustCompile(`^(?:[^"'#]*[\s;])?#`)
)

// regexpPaths returns the service's paths, if they are regular expressions.
func regexpPaths(service lbr.Service) map[string]bool {
	if !location.ModifierOf(service.Options).IsRegexp() {
		return nil
	}
	paths := map[string]bool{service.BasePath: true}
	for _, path := range service.AdditionalPaths {
		paths[path] = true
	}
	return paths
}

// guard returns a request's text in a form that is safe to print after the output so far. The proxy's quoting rules
// are not known, so text that could be read as configuration is refused, unless it is in a comment.
func (r *renderer) guard(s string) (string, error) {
	checked := s
	if r.regexps[s] {
		checked = regexpSyntax.ReplaceAllString(location.Unquote(s), "-$1")
	}
	syntax, tilde := syntaxPattern.FindString(checked), r.settings.NoSnippets && tildePattern.MatchString(s)
	if syntax == "" && !tilde {
		return s, nil
	}
	output := r.out.String()
	switch line := output[strings.LastIndexByte(output, '\n')+1:]; {
	case commentPattern.MatchString(line):
	case syntax != "":
		return "", fmt.Errorf("%.100q cannot be printed here: the proxy would read its %q as configuration", s, syntax)
	case routingPattern.MatchString(line):
		return "", fmt.Errorf("%.100q cannot be printed here: it would route by a regular expression, which BALLAST_NO_SNIPPETS has switched off", s)
	}
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, s), nil
}
