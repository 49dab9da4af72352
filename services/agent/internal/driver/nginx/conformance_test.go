package nginx

import (
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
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
		conformancetest.RunVersion(t, name, w.withSettings, limits, liftedLimits(t))
	})
}

// liftedLimits returns the limits that the installed nginx is too new to have.
func liftedLimits(t *testing.T) []string {
	b, err := readBuild(testenv.Program(t, "nginx"))
	if err != nil {
		t.Fatal(err)
	}
	if b.hasHTTP2Directive() {
		return []string{"GRPCWithoutTLS"}
	}
	return nil
}
