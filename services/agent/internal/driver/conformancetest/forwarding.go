package conformancetest

import (
	"cmp"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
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
	{"ForwardedForOnNineLines", turnsHeaders(
		numbered("X-Forwarded-For: 192.0.2.%d", 9), []string{"X-Forwarded-For: " + strings.Join(numbered("192.0.2.%d", 9), ", ") + ", 127.0.0.1"},
	)},
	{"TrustedProxy", testTrustedProxy},
	{"PrefixOfTrustedProxy", testPrefixOfTrustedProxy},
	{"UnderscoresInForwardingHeaders", testUnderscoresInForwardingHeaders},
	{"HopByHopHeaders", turnsHeaders(
		[]string{"Connection: keep-alive", "Keep-Alive: timeout=5", "Proxy-Connection: keep-alive"}, []string{"Keep-Alive", "Proxy-Connection"},
	)},
	// Java's client and `curl --http2` offer this. A node that took it would get the client's later calls past the routes.
	{"UpgradeToH2C", turnsHeaders([]string{"Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk"}, []string{"Upgrade"})},
	{"HeadersNamedInConnection", turnsHeaders([]string{"Connection: X-Hop", "X-Hop: 1"}, []string{"X-Hop"})},
	// A node that obeyed this would drop what the proxy has set.
	{"ConnectionHeaderOfClient", turnsHeaders([]string{"Connection: X-Real-IP"}, []string{"X-Real-IP: 127.0.0.1", "Connection"})},
}

// turnsTrusted is like [turnsHeaders], for a call from the trusted proxy.
func (s *scene) turnsTrusted(sent []string, want ...string) error {
	c := s.dialFrom(trustedClient)
	defer c.close()
	got, err := c.send(s.get("", sent...)).receive().echoed()
	return cmp.Or(err, hasHeaders(got.Header, want...))
}

// A proxy in front passes such a header on from its client, as it does any that it does not know.
func testUnderscoresInForwardingHeaders(s *scene) func() error {
	s.addNode(echo)
	return func() error {
		return s.turnsTrusted([]string{"X_Forwarded_Proto: https", "X_Forwarded_Host: shop.test"}, "X-Forwarded-Proto: http", "X-Forwarded-Host: app.test")
	}
}

// A proxy in front may have cut a prefix of its own.
func testPrefixOfTrustedProxy(s *scene) func() error {
	s.addNode(echo)
	s.service = drivertest.WithOptions(s.service, lbr.BallastOptions{StripPrefix: true})
	return func() error {
		own := strings.TrimSuffix(s.path(), "/")
		return cmp.Or(
			s.turnsTrusted([]string{"X-Forwarded-Prefix: /outer"}, "X-Forwarded-Prefix: /outer"+own),
			s.turnsTrusted(nil, "X-Forwarded-Prefix: "+own),
		)
	}
}

func testTrustedProxy(s *scene) func() error {
	s.addNode(echo)
	return func() error {
		defaults := []string{"X-Forwarded-Proto: http", "X-Forwarded-Host: app.test", "X-Real-IP: 127.0.0.2", "Forwarded"}
		return cmp.Or(
			s.turnsTrusted(claims, "X-Forwarded-For: 192.0.2.1, 192.0.2.2, 127.0.0.2", "X-Forwarded-Proto: https", "X-Forwarded-Host: shop.test",
				"X-Real-IP: 192.0.2.2", "Forwarded: for=192.0.2.2;proto=https"),
			s.turnsTrusted(nil, slices.Concat(defaults, []string{"X-Forwarded-For: 127.0.0.2"})...),
			s.turnsTrusted([]string{"X-Forwarded-For: 2001:db8::1"}, "X-Real-IP: 2001:db8::1"),
			s.turnsTrusted([]string{"X-Forwarded-For: 192.0.2.1, unknown"}, defaults...),
		)
	}
}
