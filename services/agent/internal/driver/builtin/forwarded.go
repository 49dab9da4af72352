package builtin

import (
	"net/http"
	"net/http/httputil"
	"net/netip"
	"slices"
	"strings"
)

// trustedProxies are the clients whose forwarding headers are believed.
type trustedProxies []netip.Prefix

// origin is where a call came from.
type origin struct {
	client netip.Addr
	// trusted is set if the call came through a trusted proxy.
	trusted bool
}

func (t trustedProxies) originOf(r *http.Request) origin {
	peer, _ := netip.ParseAddrPort(r.RemoteAddr) // A TCP connection always has one.
	o := origin{client: peer.Addr().WithZone("")}
	if o.trusted = slices.ContainsFunc(t, func(trusted netip.Prefix) bool { return trusted.Contains(o.client) }); o.trusted {
		// Only the last hop was written by the trusted proxy. Any before it may be the client's own claim.
		hops := strings.Join(r.Header["X-Forwarded-For"], ",")
		if last, err := netip.ParseAddr(strings.TrimSpace(hops[strings.LastIndexByte(hops, ',')+1:])); err == nil {
			o.client = last
		}
	}
	return o
}

// setForwarded tells the node where a call came from.
func (o origin) setForwarded(r *httputil.ProxyRequest) {
	r.Out.Header["X-Forwarded-For"] = r.In.Header["X-Forwarded-For"]
	r.SetXForwarded()
	if o.trusted {
		for _, name := range []string{"X-Forwarded-Host", "X-Forwarded-Proto", "Forwarded"} {
			if r.In.Header.Get(name) != "" {
				r.Out.Header[name] = r.In.Header[name]
			}
		}
	}
	r.Out.Header.Set("X-Real-Ip", o.client.String())
}
