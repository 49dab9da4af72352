package certs

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"
)

// defaultName is the name of the pair for clients that ask for no name, or for one that no certificate has.
const defaultName = "default"

// Set says which certificate each client gets. It never changes. The zero Set refuses every client.
type Set struct {
	// ByHost has one certificate for each host name, in lower case. A key that starts with "*." stands for any one
	// label, and an exact name wins over it. The keys hold only the characters of a host name.
	ByHost map[string]*Certificate
	// Default is for every other client. It is nil only if there is no certificate.
	Default *Certificate
}

// NewSet gives each host the certificate that is valid now and, among several, the one that expires last.
func NewSet(now time.Time, all ...*Certificate) Set {
	valid := func(c *Certificate) bool { return c != nil && c.checkValid(now) == nil }
	byName := func(a, b *Certificate) int { return cmp.Compare(a.Name, b.Name) }
	byValidity := func(a, b *Certificate) int { return compareBool(valid(b), valid(a)) }

	set := Set{ByHost: map[string]*Certificate{}}
	for _, c := range slices.SortedFunc(slices.Values(all), func(a, b *Certificate) int {
		return cmp.Or(byValidity(a, b), b.Expiry().Compare(a.Expiry()), byName(a, b))
	}) {
		for _, host := range c.hosts {
			if set.ByHost[host] == nil && (valid(c) || !valid(set.ByHost[wildcardFor(host)])) {
				set.ByHost[host] = c
			}
		}
	}
	if len(all) > 0 {
		set.Default = slices.MinFunc(all, func(a, b *Certificate) int {
			return cmp.Or(compareBool(b.Name == defaultName, a.Name == defaultName), byValidity(a, b), byName(a, b))
		})
	}
	return set
}

func compareBool(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	default:
		return -1
	}
}

// wildcardFor returns the wildcard that covers a host, or "" for a host of one label.
func wildcardFor(host string) string {
	if _, parent, ok := strings.Cut(host, "."); ok {
		return "*." + parent
	}
	return ""
}

// Choose returns the certificate for a client that asks for this name, or nil if there is no certificate.
func (s Set) Choose(serverName string) *Certificate {
	host := strings.ToLower(serverName)
	return cmp.Or(s.ByHost[host], s.ByHost[wildcardFor(host)], s.Default)
}

// InUse returns each certificate that some client gets, sorted by name.
func (s Set) InUse() []*Certificate {
	if s.Default == nil {
		return nil
	}
	all := append(slices.Collect(maps.Values(s.ByHost)), s.Default)
	slices.SortFunc(all, func(a, b *Certificate) int { return cmp.Compare(a.Name, b.Name) })
	return slices.Compact(all)
}

// Equal reports whether every client gets the same certificate from both sets.
func (s Set) Equal(other Set) bool {
	return s.Default == other.Default && maps.Equal(s.ByHost, other.ByHost)
}
