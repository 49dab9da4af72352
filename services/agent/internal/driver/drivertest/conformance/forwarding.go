package conformance

import (
	"cmp"
	"slices"
)

// claims is what a proxy in front would send, or a client that poses as one.
var claims = []string{
	"X-Forwarded-For: 192.0.2.1, 192.0.2.2", "X-Forwarded-Proto: https", "X-Forwarded-Host: shop.test",
	"X-Real-IP: 192.0.2.9", "Forwarded: for=192.0.2.2;proto=https",
}

var forwardingCases = []testCase{
	{"PlainClient", turnsHeaders(nil, []string{
		"X-Forwarded-For: 127.0.0.1", "X-Forwarded-Proto: http", "X-Forwarded-Host: app.test", "X-Real-IP: 127.0.0.1",
		"Forwarded", "User-Agent", "Accept-Encoding",
	})},
	{"UntrustedClient", turnsHeaders(claims, []string{
		"X-Forwarded-For: 192.0.2.1, 192.0.2.2, 127.0.0.1", "X-Forwarded-Proto: http", "X-Forwarded-Host: app.test",
		"X-Real-IP: 127.0.0.1", "Forwarded",
	})},
	{"ForwardedForOnTwoLines", turnsHeaders(
		[]string{"X-Forwarded-For: 192.0.2.1", "X-Forwarded-For: 192.0.2.2"}, []string{"X-Forwarded-For: 192.0.2.1, 192.0.2.2, 127.0.0.1"},
	)},
	{"TrustedProxy", testTrustedProxy},
	{"HopByHopHeaders", turnsHeaders(
		[]string{"Connection: keep-alive", "Keep-Alive: timeout=5", "Proxy-Connection: keep-alive"}, []string{"Keep-Alive", "Proxy-Connection"},
	)},
	{"HeadersNamedInConnection", turnsHeaders([]string{"Connection: X-Hop", "X-Hop: 1"}, []string{"X-Hop"})},
	// A node that obeyed this would drop what the proxy has set.
	{"ConnectionHeaderOfClient", turnsHeaders([]string{"Connection: X-Real-IP"}, []string{"X-Real-IP: 127.0.0.1", "Connection"})},
}

func testTrustedProxy(s *scene) func() error {
	s.addNode(echo)
	turns := func(sent []string, want ...string) error {
		c := s.dialFrom(trustedClient)
		defer c.close()
		got, err := c.send(s.get("", sent...)).receive().echoed()
		return cmp.Or(err, hasHeaders(got.Header, want...))
	}
	return func() error {
		defaults := []string{"X-Forwarded-Proto: http", "X-Forwarded-Host: app.test", "X-Real-IP: 127.0.0.2", "Forwarded"}
		return cmp.Or(
			turns(claims, "X-Forwarded-For: 192.0.2.1, 192.0.2.2, 127.0.0.2", "X-Forwarded-Proto: https", "X-Forwarded-Host: shop.test",
				"X-Real-IP: 192.0.2.2", "Forwarded: for=192.0.2.2;proto=https"),
			turns(nil, slices.Concat(defaults, []string{"X-Forwarded-For: 127.0.0.2"})...),
			turns([]string{"X-Forwarded-For: 2001:db8::1"}, "X-Real-IP: 2001:db8::1"),
			turns([]string{"X-Forwarded-For: 192.0.2.1, unknown"}, defaults...),
		)
	}
}
