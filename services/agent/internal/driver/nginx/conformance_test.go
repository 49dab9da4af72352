package nginx

import (
	"testing"

	"github.com/ballast-lb/ballast/services/agent/internal/driver/conformancetest"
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
			"GRPCWithoutTLS",
			"StripPrefixKeepsEscapesOverH2C",
		}
		if !w.usesLua() {
			name, limits = "plain nginx", append(limits, "FailingNodeIsShed", "MovedCallIsNotSentAgain", "KeptConnectionsOutliveNewCertificateNames")
		}
		conformancetest.Run(t, name, w.withSettings, limits...)
	})
}
