package builtin_test

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// BenchmarkCall times a small call on a kept connection: straight to the node,
// through the standard library's proxy with no routing, and through this one.
func BenchmarkCall(b *testing.B) {
	service := serving(b, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "hello") })
	node := &url.URL{Scheme: "http", Host: service.Upstreams[0].Address}
	standard := httptest.NewServer(httputil.NewSingleHostReverseProxy(node))
	defer standard.Close()

	addr := testenv.FreeAddr(b)
	proxy := newDriver(nil, addr, "")
	if _, err := proxy.Start(b.Context(), []driver.Service{service}); err != nil {
		b.Fatal(err)
	}
	defer func() { _ = proxy.Stop(context.Background()) }()

	b.Run("direct", func(b *testing.B) { callRepeatedly(b, node.String()) })
	b.Run("httputil", func(b *testing.B) { callRepeatedly(b, standard.URL) })
	b.Run("builtin", func(b *testing.B) { callRepeatedly(b, "http://"+addr) })
}

func callRepeatedly(b *testing.B, url string) {
	client := &http.Client{Transport: &http.Transport{}}
	defer client.CloseIdleConnections()
	b.ReportAllocs()
	for b.Loop() {
		response, err := client.Get(url)
		if err != nil {
			b.Fatal(err)
		}
		_, err = io.Copy(io.Discard, response.Body)
		_ = response.Body.Close()
		if err != nil || response.StatusCode != http.StatusOK {
			b.Fatalf("got %d and error %v", response.StatusCode, err)
		}
	}
}
