package drivertest

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/internal/testenv/certtest"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// callTLS makes one call over HTTPS, which must get an answer.
func (p *Proxy) callTLS(path string, options ...backend.Option) backend.Answer {
	p.t.Helper()
	answer, err := backend.Call(p.TLSURL(path), append([]backend.Option{backend.Host(Host)}, options...)...)
	if err != nil {
		p.t.Fatalf("calling %s over HTTPS: %v", path, err)
	}
	return answer
}

// keptClient returns a client that reuses its connections to the HTTPS port.
func keptClient(t *testing.T, http2 bool) *http.Client {
	transport := &http.Transport{TLSClientConfig: certtest.Client(Host), ForceAttemptHTTP2: http2, MaxIdleConnsPerHost: 100}
	t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, Timeout: testenv.Patience}
}

func testHTTPS(t *testing.T, p *Proxy) {
	own, anyHost := backend.Start(t, "own"), backend.Start(t, "any")
	p.Start(withDomains(Service("own", "/app", own), Host), Service("any", "/any", anyHost), Service("empty", "/empty"))
	const uri = "/app/a%2Fb%20c?q=1;2&r=%zz"
	body, long := strings.Repeat("body ", 100_000), strings.Repeat("x", 20_000)
	answer := p.callTLS(uri, backend.Post(body), backend.Host(Host+":8443"), backend.Header("X-Long", long),
		backend.Header("Cookie", "a=1; b=2"), backend.Header("X-Forwarded-Proto", "http"))

	got := answer.Received
	if answer.Proto != "HTTP/2.0" || got.Proto != "HTTP/1.1" || got.URI != uri || got.Body != body || got.Host != Host+":8443" {
		t.Errorf("a call in %s arrived in %s as %s%s with %d bytes", answer.Proto, got.Proto, got.Host, got.URI, len(got.Body))
	}
	for name, want := range map[string]string{
		"X-Forwarded-Proto": "https", "X-Forwarded-Host": Host + ":8443", "X-Forwarded-For": "127.0.0.1", "X-Real-IP": "127.0.0.1",
		"Cookie": "a=1; b=2", "X-Long": long,
	} {
		if values := got.Header.Values(name); len(values) != 1 || values[0] != want {
			t.Errorf("received %s: %.100q, want %.100q", name, values, want)
		}
	}
	for path, want := range map[string]string{"/any": "any", "/empty": "503", "/nothing": "404"} {
		if got := p.callTLS(path).From(); got != want {
			t.Errorf("%s is answered by %s over HTTPS, want %s", path, got, want)
		}
	}
	if got := p.Call("/any").Received.Header.Get("X-Forwarded-Proto"); got != "http" {
		t.Errorf("beside HTTPS, a plain call has X-Forwarded-Proto: %s", got)
	}
}

func testHTTPSStreams(t *testing.T, p *Proxy) {
	old, fresh := backend.Start(t, "old"), backend.Start(t, "new")
	p.Start(withTemplate(Service("app", "/app", old), "streaming"))
	stream := old.Stream(t, p.TLSURL("/app"), backend.Host(Host))
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	socket, _, err := websocket.Dial(ctx, p.TLSURL("/app"), &websocket.DialOptions{HTTPClient: keptClient(t, false)}) //nolint:bodyclose // the connection owns the body
	if err != nil {
		t.Fatalf("opening a WebSocket over HTTPS: %v", err)
	}

	p.Put(withPaths(Service("app", "/app", fresh), "/also"))
	drained := p.Drained(old)
	if err := socket.Close(websocket.StatusNormalClosure, ""); err != nil {
		t.Errorf("closing the WebSocket: %v", err)
	}
	p.ExpectPending(drained, "the drain of a node with a call open over HTTP/2")
	finish(t, stream)
	p.Await(drained, "the drain")
}

// expectCertificates checks which pair the clients of each name get.
func expectCertificates(t *testing.T, p *Proxy, pairs map[string]certtest.Pair, want map[string]string) {
	t.Helper()
	for serverName, name := range want {
		if got, err := certtest.Served(p.TLSAddr, serverName); err != nil {
			t.Errorf("a client of %q got no certificate: %v", serverName, err)
		} else if !got.Equal(pairs[name].Leaf) {
			t.Errorf("a client of %q got a certificate for %v, want the one named %q", serverName, got.DNSNames, name)
		}
	}
}

func rsaPair(t *testing.T, hosts ...string) certtest.Pair {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		t.Fatal(err)
	}
	return certtest.Spec{Hosts: hosts, Key: key}.Issue()
}

func testCertificateByName(t *testing.T, p *Proxy) {
	// A first certificate can be fetched only once the plain port serves.
	p.SetCertificates(nil)
	p.Start(Service("app", "/app", backend.Start(t, "a")))
	p.Expect("/app", "a")
	if got, err := certtest.Served(p.TLSAddr, Host); err == nil {
		t.Errorf("with no certificate, a client got one for %v", got.DNSNames)
	}

	const awkward = `it's "$odd" #1; {x}`
	pairs := map[string]certtest.Pair{
		"app": certtest.Issue(Host, "www.app.test"), "default": certtest.Issue("fallback.test"),
		awkward: rsaPair(t, "*.shop.test"), "exact": certtest.Issue("eu.shop.test"),
	}
	p.SetCertificates(pairs)
	want := map[string]string{
		Host: "app", "WWW.App.Test": "app", "us.shop.test": awkward, "eu.shop.test": "exact",
		"shop.test": "default", "a.b.shop.test": "default", "unknown.test": "default", "": "default",
	}
	expectCertificates(t, p, pairs, want)

	// Neither a reload nor a restart may bring back the certificates of the start.
	p.Apply(driver.Change{Put: []driver.Service{Service("other", "/other")}, ForceReload: true})
	expectCertificates(t, p, pairs, want)
	delete(pairs, "exact")
	delete(pairs, "default")
	p.SetCertificates(pairs)
	want = map[string]string{"eu.shop.test": awkward, "fallback.test": "app", "": "app"}
	expectCertificates(t, p, pairs, want)
	p.Stop()
	p.Start()
	expectCertificates(t, p, pairs, want)
}

func testCertificatesChangeUnderLoad(t *testing.T, p *Proxy) {
	a := backend.Start(t, "a")
	// Each added certificate takes a name from this one. The conformance suite adds a name that none had.
	expiring := certtest.Spec{Hosts: []string{"new-0.test", "new-1.test", "new-2.test", "new-3.test", "new-4.test"}, NotAfter: time.Now().Add(time.Hour)}
	pairs := map[string]certtest.Pair{"app": certtest.Issue(Host), "expiring": expiring.Issue()}
	p.SetCertificates(pairs)
	p.Start(Service("app", "/app", a))
	held := a.Hold(t, p.TLSURL("/app"), backend.Host(Host))
	loads := []*backend.Load{backend.StartLoad(t, p.TLSURL("/app"), 2, backend.Host(Host), backend.Post("order"))}
	for _, http2 := range []bool{false, true} {
		client := keptClient(t, http2)
		loads = append(loads, backend.Repeat(t, 4, func(context.Context) (string, error) { return postOnce(client, p.TLSURL("/app")) }))
	}

	for _, added := range expiring.Hosts {
		pairs["app"], pairs[added] = certtest.Issue(Host), certtest.Issue(added)
		p.SetCertificates(pairs)
		expectCertificates(t, p, pairs, map[string]string{Host: "app", added: added})
		for _, load := range loads {
			load.AwaitAnswer(t, "a")
		}
	}
	finish(t, held)
	for _, load := range loads {
		if err := load.Stop(); err != nil {
			t.Error(err)
		}
	}
}

// postOnce sends a body that cannot be read twice, so that the client hides no failure by trying again.
func postOnce(client *http.Client, url string) (string, error) {
	response, err := client.Post(url, "text/plain", io.NopCloser(strings.NewReader("order")))
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	if _, err := io.Copy(io.Discard, response.Body); err != nil || response.StatusCode != http.StatusOK {
		return "", fmt.Errorf("status %d, error %w", response.StatusCode, err)
	}
	return response.Header.Get("X-Backend"), nil
}

func testOnlySoundCiphers(t *testing.T, p *Proxy) {
	p.SetCertificates(map[string]certtest.Pair{"app": rsaPair(t, Host)})
	p.Start()
	for _, c := range []struct {
		version, cipher uint16
		accepted        bool
	}{
		{tls.VersionTLS13, tls.TLS_AES_128_GCM_SHA256, true},
		{tls.VersionTLS12, tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, true},
		{tls.VersionTLS12, tls.TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, true},
		{tls.VersionTLS12, tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA, false},
		{tls.VersionTLS12, tls.TLS_RSA_WITH_AES_128_GCM_SHA256, false},
		{tls.VersionTLS11, tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA, false},
	} {
		config := certtest.Client(Host)
		config.MinVersion, config.MaxVersion, config.CipherSuites = c.version, c.version, []uint16{c.cipher}
		conn, err := tls.Dial("tcp", p.TLSAddr, config)
		if err == nil {
			_ = conn.Close()
		}
		if (err == nil) != c.accepted {
			t.Errorf("%s with %s: error %v, want it accepted: %v", tls.VersionName(c.version), tls.CipherSuiteName(c.cipher), err, c.accepted)
		}
	}
}
