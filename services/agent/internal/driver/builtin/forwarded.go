package builtin

import (
	"net/http/httputil"
	"net/netip"
	"slices"
	"strings"
)

// trustedProxies are the clients whose forwarding headers are believed.
type trustedProxies []netip.Prefix

// setForwarded tells the node where a call came from.
func (t trustedProxies) setForwarded(r *httputil.ProxyRequest) {
	hops := r.In.Header["X-Forwarded-For"]
	r.Out.Header["X-Forwarded-For"] = hops
	r.SetXForwarded()

	peer, _ := netip.ParseAddrPort(r.In.RemoteAddr) // A TCP connection always has one.
	client := peer.Addr().WithZone("")
	if slices.ContainsFunc(t, func(trusted netip.Prefix) bool { return trusted.Contains(client) }) {
		for _, name := range []string{"X-Forwarded-Host", "X-Forwarded-Proto", "Forwarded"} {
			if r.In.Header.Get(name) != "" {
				r.Out.Header[name] = r.In.Header[name]
			}
		}
		// Only the last hop was written by the trusted proxy. Any before it may be the client's own claim.
		all := strings.Join(hops, ",")
		if last, err := netip.ParseAddr(strings.TrimSpace(all[strings.LastIndexByte(all, ',')+1:])); err == nil {
			client = last
		}
	}
	r.Out.Header.Set("X-Real-Ip", client.String())
}
