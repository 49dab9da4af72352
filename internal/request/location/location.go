// Package location reads the option that says how nginx matches a service's paths.
package location

import (
	"fmt"
	"strings"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// ModifierOption holds the modifier of nginx's location directive.
const ModifierOption = "nginxLocationModifier"

// Modifier says how a path is matched. The empty one means by prefix.
type Modifier string

// ModifierOf returns the modifier in a service's options, which may not be one that nginx has.
func ModifierOf(options lbr.Options) Modifier {
	if options[ModifierOption] == nil {
		return ""
	}
	return Modifier(strings.TrimSpace(fmt.Sprint(options[ModifierOption])))
}

// IsPrefix reports whether a path matches all that starts with it.
func (m Modifier) IsPrefix() bool { return m == "" || m == "^~" }

// IsLiteral reports whether a path matches nothing that does not start with it, and so stays within its route.
func (m Modifier) IsLiteral() bool { return m.IsPrefix() || m == "=" }

// IsRegexp reports whether a path is a regular expression.
func (m Modifier) IsRegexp() bool { return m == "~" || m == "~*" }

// Unquote removes the double quotes around a regular expression. Users of Baragon write them into a path that has
// braces, because its templates print a path bare.
func Unquote(path string) string {
	if len(path) > 2 && path[0] == '"' && path[len(path)-1] == '"' {
		return path[1 : len(path)-1]
	}
	return path
}
