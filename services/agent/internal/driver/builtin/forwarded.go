package builtin

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// trustedProxies are the clients whose forwarding headers are believed.
type trustedProxies []netip.Prefix

// origin is where a call came from.
type origin struct {
	// peer is the IP address of the connection. client is the same, unless the peer is a trusted proxy that names another.
	peer, client string
	trusted      bool
}

func (t trustedProxies) originOf(r *http.Request) origin {
	addrPort, _ := netip.ParseAddrPort(r.RemoteAddr) // A TCP connection always has one.
	peer := addrPort.Addr().WithZone("")
	o := origin{peer: peer.String(), trusted: slices.ContainsFunc(t, func(trusted netip.Prefix) bool { return trusted.Contains(peer) })}
	if o.client = o.peer; o.trusted {
		// Only the last hop was written by the trusted proxy. Any before it may be the client's own claim.
		hops := strings.Join(r.Header["X-Forwarded-For"], ",")
		if last, err := netip.ParseAddr(strings.TrimSpace(hops[strings.LastIndexByte(hops, ',')+1:])); err == nil {
			o.client = last.String()
		}
	}
	return o
}

// setForwarded tells the node where a call came from.
func (o origin) setForwarded(r *http.Request) {
	hops := o.peer
	if earlier := r.Header["X-Forwarded-For"]; len(earlier) > 0 {
		hops = strings.Join(earlier, ", ") + ", " + hops
	}
	// The four fields share one allocation.
	values := []string{hops, o.client, r.Host, schemeOf(r)}
	r.Header["X-Forwarded-For"], r.Header["X-Real-Ip"] = values[0:1:1], values[1:2:2]
	if !o.trusted || r.Header.Get("X-Forwarded-Host") == "" {
		r.Header["X-Forwarded-Host"] = values[2:3:3]
	}
	if !o.trusted || r.Header.Get("X-Forwarded-Proto") == "" {
		r.Header["X-Forwarded-Proto"] = values[3:]
	}
	if !o.trusted {
		delete(r.Header, "Forwarded")
	}
}

func schemeOf(r *http.Request) string {
	if r.TLS != nil {
		return "https"
	}
	return "http"
}
