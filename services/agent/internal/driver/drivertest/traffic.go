package drivertest

import (
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/certtest"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/certs"
)

// Host is the name that a proxy with HTTPS has a certificate for, until a test gives it others.
const Host = "app.test"

// Settings is what a suite needs set in a driver. All else is left at its default.
type Settings struct {
	TLSAddr        string
	AccessLog      func(accesslog.Entry)
	TrustedProxies []netip.Prefix
	Resolver       *net.Resolver
}

// RunTraffic runs the cases for HTTPS, HTTP/2, gRPC and the access log.
func RunTraffic(t *testing.T, factory func(Settings) Factory) {
	run := func(logged bool, cases []testCase) {
		for _, c := range cases {
			t.Run(c.name, func(t *testing.T) {
				t.Parallel()
				var settings Settings
				calls := &CallLog{}
				if logged {
					settings.AccessLog = calls.Record
				}
				p := NewTLSProxy(t, factory, settings)
				p.calls = calls
				c.run(t, p)
			})
		}
	}
	run(false, []testCase{
		{"HTTPS", testHTTPS},
		{"HTTPSStreams", testHTTPSStreams},
		{"CertificateByName", testCertificateByName},
		{"CertificatesChangeUnderLoad", testCertificatesChangeUnderLoad},
		{"OnlySoundCiphers", testOnlySoundCiphers},
		{"H2CUpstreams", testH2CUpstreams},
		{"GRPC", testGRPC},
		{"GRPCCallsAreBalancedOneByOne", testGRPCBalancing},
		{"GRPCDrainWaitsForStreams", testGRPCDrain},
		{"GRPCRollingReplacement", testGRPCRollingReplacement},
		{"GRPCOutcomes", testGRPCOutcomes},
	})
	run(true, []testCase{
		{"AccessLog", testAccessLog},
		{"AccessLogOfFailures", testAccessLogOfFailures},
		{"AccessLogKeepsText", testAccessLogKeepsText},
		{"AccessLogLeavesOutcomes", testEachTryIsCounted},
	})
}

// NewTLSProxy is [NewProxy] for drivers that also serve HTTPS, at first with a certificate for [Host].
func NewTLSProxy(t *testing.T, factory func(Settings) Factory, settings Settings) *Proxy {
	settings.TLSAddr = testenv.FreeAddr(t)
	p := NewProxy(t, factory(settings))
	p.TLSAddr = settings.TLSAddr
	p.SetCertificates(map[string]certtest.Pair{"app": certtest.Issue(Host)})
	return p
}

// SetCertificates gives these pairs, by name, to the running driver and to each that is started later.
func (p *Proxy) SetCertificates(pairs map[string]certtest.Pair) {
	p.t.Helper()
	var all []*certs.Certificate
	for name, pair := range pairs {
		c, err := certs.Parse(name, pair.Cert, pair.Key)
		if err != nil {
			p.t.Fatal(err)
		}
		all = append(all, c)
	}
	if p.certificates = certs.NewSet(time.Now(), all...); p.Driver != nil {
		p.giveCertificates(p.Driver)
	}
}

func (p *Proxy) giveCertificates(d driver.Driver) {
	p.t.Helper()
	server, ok := d.(certs.Server)
	if !ok {
		p.t.Fatalf("%T serves no HTTPS", d)
	}
	if err := server.SetCertificates(p.t.Context(), p.certificates); err != nil {
		p.t.Fatalf("SetCertificates: %v", err)
	}
}

// TLSURL returns the URL of an escaped path on the proxy's HTTPS port. A call to it must set its host.
func (p *Proxy) TLSURL(path string) string { return "https://" + p.TLSAddr + path }

// WithOptions gives a service these options.ballast.
func WithOptions(service driver.Service, options lbr.BallastOptions) driver.Service {
	service.Definition.Options = service.Definition.Options.WithBallast(options)
	return service
}

// CallLog collects a driver's access log.
type CallLog struct {
	mu      sync.Mutex
	entries []accesslog.Entry
}

// Record is for [Settings.AccessLog].
func (l *CallLog) Record(entry accesslog.Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.entries = append(l.entries, entry)
}

// All returns the entries so far.
func (l *CallLog) All() []accesslog.Entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.entries)
}
