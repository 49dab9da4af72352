package nginx

import (
	"io"
	"testing"

	"github.com/ballast-lb/ballast/services/agent/internal/driver/conformancetest"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

func TestConformance(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		t.Parallel()
		name, limits := "nginx", []string{
			"HalfClosedClient",
			"HeadersNamedInConnection",
			"RequestTrailers", "AnswerTrailers",
			"EarlyHints",
			"NotHTTP",
			"EncodedZeroInPath",
			"UnderscoresInForwardingHeaders",
			"KeptConnectionsOutliveNewServices",
		}
		if !w.usesLua() {
			name, limits = "plain nginx", append(limits, "FailingNodeIsShed", "MovedCallIsNotSentAgain")
		}
		conformancetest.Run(t, name, func(s drivertest.Settings) drivertest.Factory {
			return w.factory(filedriver.Config{TLSAddr: s.TLSAddr, TrustedProxies: s.TrustedProxies, Settings: template.Settings{Resolver: s.Resolver}}, io.Discard)
		}, limits...)
	})
}
