package template

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

const lookupTimeout = 3 * time.Second

// A helper either gives a value or renders a block.
type helper struct {
	minArgs, maxArgs int
	inline           func(r *renderer, args []value) (value, error)
	block            func(b block, args []value) error
}

func helperNamed(name string) (helper, bool) {
	switch name {
	case "if":
		return helper{1, 1, nil, block.ifTrue}, true
	case "unless":
		return helper{1, 1, nil, block.unless}, true
	case "with":
		return helper{1, 1, nil, block.with}, true
	case "each":
		return helper{1, 1, nil, block.each}, true
	case "ifEqual", "ifOptionalEqual":
		return helper{2, 2, nil, block.ifEqual}, true
	case "ifContainedIn":
		return helper{2, 2, nil, block.ifContainedIn}, true
	case "currentRackIsPresent":
		return helper{1, 1, nil, block.currentRackIsPresent}, true
	case "firstOf":
		return helper{1, math.MaxInt, (*renderer).firstOf, nil}, true
	case "formatTimestamp":
		return helper{1, 2, (*renderer).formatTimestamp, nil}, true
	case "toNginxVar":
		return helper{1, 1, (*renderer).toNginxVar, nil}, true
	case "resolveHostname":
		return helper{1, 1, (*renderer).resolveHostname, nil}, true
	case "preferSameRackWeighting":
		return helper{2, 2, (*renderer).preferSameRackWeighting, nil}, true
	default:
		return helper{}, false
	}
}

// firstOf ignores a third argument, as Baragon's does.
func (*renderer) firstOf(args []value) (value, error) {
	if args[0].String() == "" && len(args) > 1 {
		return args[1], nil
	}
	return args[0], nil
}

func (*renderer) toNginxVar(args []value) (value, error) {
	return text(strings.ReplaceAll(strings.ToLower(args[0].String()), "-", "_")), nil
}

func (r *renderer) formatTimestamp(args []value) (value, error) {
	millis, err := strconv.ParseInt(args[0].String(), 10, 64)
	if err != nil {
		return nil, fmt.Errorf("%.100q is not a time in milliseconds", args[0])
	}
	var pattern value = trusted(r.settings.DateFormat)
	if len(args) > 1 {
		pattern = args[1]
	}
	date, err := formatDate(time.UnixMilli(millis), pattern.String())
	if _, ok := pattern.(trusted); ok {
		return trusted(date), err
	}
	return text(date), err
}

// resolveHostname returns a name that does not resolve unchanged, and leaves it to the proxy's check.
func (r *renderer) resolveHostname(args []value) (value, error) {
	switch v := args[0].(type) {
	case upstream:
		if resolved := v.object["resolvedUpstream"]; isTrue(resolved) {
			return resolved, nil
		}
	case text, trusted, optional:
	default:
		return nil, fmt.Errorf("%.100q is neither an upstream nor an address", v)
	}
	host, port, err := net.SplitHostPort(args[0].String())
	if err != nil {
		host = args[0].String()
	}
	ips, err := Lookup(r.ctx, r.settings.Resolver, host)
	switch {
	case err != nil:
		return args[0], nil //nolint:nilerr // Baragon passes such a name through.
	case port != "":
		return text(net.JoinHostPort(ips[0].String(), port)), nil
	case ips[0].Is6():
		return text("[" + ips[0].String() + "]"), nil
	default:
		return text(ips[0].String()), nil
	}
}

// Lookup returns a host's IPv4 addresses or, if it has none, its IPv6 ones. They are sorted, so that the order of a
// DNS answer changes no file.
func Lookup(ctx context.Context, resolver Resolver, host string) ([]netip.Addr, error) {
	if ip, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
		return []netip.Addr{ip.Unmap()}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	found, err := cmp.Or[Resolver](resolver, net.DefaultResolver).LookupNetIP(ctx, "ip", host)
	if err != nil {
		return nil, err
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("lookup %s: no address", host)
	}
	ips := make([]netip.Addr, len(found))
	for i, ip := range found {
		ips[i] = ip.Unmap()
	}
	slices.SortFunc(ips, netip.Addr.Compare)
	if ips[0].Is4() {
		ips = slices.DeleteFunc(ips, netip.Addr.Is6)
	}
	return slices.Compact(ips), nil
}
