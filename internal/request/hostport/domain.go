package hostport

import (
	"errors"
	"strings"
	"unicode"
)

// IsWildcard reports whether a domain stands for all hosts that end like it, as *.example.com does.
func IsWildcard(domain string) bool { return strings.HasPrefix(domain, "*.") }

// CheckDomain returns an error unless the text is a host name or a wildcard. The error completes "The domain is X, and".
func CheckDomain(domain string) error {
	// The star takes the room of a label of one letter.
	name := domain
	if IsWildcard(domain) {
		name = "x" + domain[1:]
	}
	switch {
	case IsName(name):
		return nil
	case domain == "*":
		return errors.New("must be left out: a service with no domains answers on any host")
	case strings.Contains(name, "*"):
		return errors.New("may have a * only as its whole first label, as in *.example.com")
	case strings.HasPrefix(domain, "."):
		return errors.New("must not start with a dot: write *.example.com for the hosts under example.com, and list example.com too if it is meant")
	case strings.ContainsFunc(domain, func(r rune) bool { return r > unicode.MaxASCII }):
		return errors.New("must be in ASCII: write an international name in its xn-- form")
	default:
		return errors.New("must be a host name or a wildcard such as *.example.com, with no scheme, port or final dot")
	}
}

// Covers reports whether a domain stands for every host that the other does. Both are in lower case.
func Covers(domain, other string) bool {
	return domain == other || IsWildcard(domain) && strings.HasSuffix(other, domain[1:])
}
