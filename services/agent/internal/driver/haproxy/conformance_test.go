package haproxy

import (
	"testing"

	"github.com/ballast-lb/ballast/services/agent/internal/driver/conformancetest"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	conformancetest.Run(t, "haproxy", func(s drivertest.Settings) drivertest.Factory {
		return factory(filedriver.Config{TLSAddr: s.TLSAddr, TrustedProxies: s.TrustedProxies, Settings: template.Settings{Resolver: s.Resolver}})
	},
		"HalfClosedClient",
		"HeadersNamedInConnection",
		"DroppedCallGets502",
		"UnescapedUTF8InURI",
		"EncodedZeroInPath",
		"ManyDotSegments", "ForwardedForOnNineLines",
		"GRPCStatusInTrailers",
	)
}
