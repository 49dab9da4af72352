package nginx

import (
	"io"
	"testing"

	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest/conformance"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	conformance.Run(t, "nginx", func(s conformance.Settings) drivertest.Factory {
		return factory(filedriver.Config{TrustedProxies: s.TrustedProxies, Settings: template.Settings{Resolver: s.Resolver}}, io.Discard)
	},
		"HalfClosedClient",
		"HeadersNamedInConnection",
		"RequestTrailers", "AnswerTrailers",
		"EarlyHints",
		"NotHTTP",
		"KeptConnectionsOutliveNewServices",
		"LongURI", "LargeCookie", "LargeAnswerHeader", "ManyCookies", "UnderscoreInHeaderName", "UntrustedClient", "TrustedProxy", "HopByHopHeaders", "SentCallIsNotSentAgain", "URLThatHangs", "URLThatDropsTheConnection", "FailingNodeIsShed",
	)
}
