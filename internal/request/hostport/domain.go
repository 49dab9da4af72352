package hostport

import "strings"

// IsWildcard reports whether a domain stands for all hosts that end like it, as *.example.com does.
func IsWildcard(domain string) bool { return strings.HasPrefix(domain, "*.") }
