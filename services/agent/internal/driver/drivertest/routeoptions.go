package drivertest

import (
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

func testWildcardDomains(t *testing.T, p *Proxy) {
	exact, long, short, anyHost := backend.Start(t, "exact"), backend.Start(t, "long"), backend.Start(t, "short"), backend.Start(t, "any")
	p.Start(
		withDomains(Service("exact", "/app", exact), "www.eu.shop.test"),
		withPaths(withDomains(Service("long", "/app", long), "*.eu.shop.test"), "/app/deeper", "/long"),
		withPaths(withDomains(Service("short", "/app", short), "*.shop.test", "*.store.test"), "/long/deeper", "/short"),
		withPaths(Service("any", "/app", anyHost), "/short/deeper", "/any"),
	)
	expectRoutes(t, p, map[string]string{
		"www.eu.shop.test/app":   "exact",
		"api.eu.shop.test/app":   "long",
		"a.b.c.eu.shop.test/app": "long",
		"eu.shop.test/app":       "short",
		"US.Shop.Test.:81/app":   "short",
		"a.store.test/app":       "short",
		"shop.test/app":          "any",
		"myshop.test/app":        "any",
		"a.shop.test.test/app":   "any",

		// The better host comes first, even against a longer prefix.
		"www.eu.shop.test/app/deeper":  "exact",
		"api.eu.shop.test/long/deeper": "long",
		"us.shop.test/short/deeper":    "short",

		// Where a host's own routes do not match, those of the next best apply.
		"www.eu.shop.test/long":  "long",
		"www.eu.shop.test/short": "short",
		"www.eu.shop.test/any":   "any",
		"us.shop.test/long":      "404",
		"other.test/short":       "404",
		// A path cannot pose as the end of a host.
		"other.test/.shop.test/app": "404",
	})

	p.Apply(driver.Change{Remove: []string{"long"}})
	expectRoutes(t, p, map[string]string{"api.eu.shop.test/app": "short", "www.eu.shop.test/long": "404", "www.eu.shop.test/app": "exact"})
}

func testWholeSegments(t *testing.T, p *Proxy) {
	web, short, below, own := backend.Start(t, "web"), backend.Start(t, "short"), backend.Start(t, "below"), backend.Start(t, "own")
	whole := lbr.BallastOptions{WholeSegments: true}
	p.Start(
		WithOptions(withPaths(Service("web", "/web", web), "/docs/", "/a.b"), whole),
		WithOptions(withDomains(Service("own", "/we", own), "own.test"), whole),
	)
	expectRoutes(t, p, map[string]string{
		"/web": "web", "/web?x": "web", "/web/": "web", "/web/x/y": "web", "/%77eb//x": "web", "/website": "404", "/web.html": "404",
		"/docs/": "web", "/docs/x": "web", "/docs": "404", "/a.b/c": "web", "/axb": "404",
		"own.test/we": "own", "own.test/we/x": "own", "own.test/web/x": "web", "own.test/wet": "404",
	})

	// What it does not match goes to a shorter prefix, and a longer one still wins.
	p.Put(Service("short", "/w", short), Service("below", "/web/", below))
	expectRoutes(t, p, map[string]string{"/web": "web", "/website": "short", "/web/": "below", "/web/x": "below", "own.test/wet": "short"})
	p.Apply(driver.Change{Remove: []string{"below"}})
	expectRoutes(t, p, map[string]string{"/web/x": "web"})

	p.Put(WithOptions(withPaths(Service("web", "/web", web), "/web/", "/"), whole))
	expectRoutes(t, p, map[string]string{"/web": "web", "/web/x": "web", "/website": "short", "/anything": "web"})
	p.Put(Service("web", "/web", web))
	expectRoutes(t, p, map[string]string{"/website": "web"})
}

func testStripPrefix(t *testing.T, p *Proxy) {
	a := backend.Start(t, "a")
	paths := []string{"/web/v2/", "/naïve", "/a+b(c)$", "/~user"}
	plain := WithOptions(withDomains(withPaths(Service("plain", "/web", a), paths...), "http1.test"), lbr.BallastOptions{StripPrefix: true})
	overH2C := WithOptions(withDomains(withPaths(Service("h2c", "/web", a), paths...), "h2c.test"), lbr.BallastOptions{StripPrefix: true, Protocol: lbr.H2C})
	p.Start(plain, overH2C, WithOptions(Service("root", "/", a), lbr.BallastOptions{StripPrefix: true}))

	for uri, want := range map[string][2]string{
		"/web":                    {"/", "/web"},
		"/web/":                   {"/", "/web"},
		"/web?q=/web":             {"/?q=/web", "/web"},
		"/web/x/web/?q=1;2&r=%zz": {"/x/web/?q=1;2&r=%zz", "/web"},
		"/web/a%25b%20c%3F%0D%0A": {"/a%25b%20c%3F%0D%0A", "/web"},
		"/web/a//b":               {"/a//b", "/web"},
		"/website":                {"/site", "/web"},
		"/web/v2/x":               {"/x", "/web/v2"},
		"/web/v2/":                {"/", "/web/v2"},
		"/na%C3%AFve/x":           {"/x", "/na%C3%AFve"},
		"/na%c3%afve/x":           {"/x", "/na%C3%AFve"},
		"/a+b(c)$/x":              {"/x", "/a+b%28c%29$"},
		"/%7Euser/x":              {"/x", "/~user"},
		"//web//v2/x":             {"/x", "/web/v2"},
		// An upstream that redirects to its own path must not be led to another site.
		"/web//other.test/x": {"/other.test/x", "/web"},
		"/elsewhere/x":       {"/elsewhere/x", ""},
	} {
		for _, host := range []string{"http1.test", "h2c.test"} {
			answer := p.Call(uri, backend.Host(host), backend.Header("X-Forwarded-Prefix", "//claimed.test"))
			got := [2]string{answer.Received.URI, strings.Join(answer.Received.Header.Values("X-Forwarded-Prefix"), ",")}
			if got != want {
				t.Errorf("%s%s reached %s with the URI and prefix %q, want %q", host, uri, answer.From(), got, want)
			}
		}
	}

	// The conformance suite has this for h2c.
	if got := p.Call("/web/a%2Fb%41", backend.Host("http1.test")); got.Received.URI != "/a%2Fb%41" {
		t.Errorf("a path with an encoded slash reached %s as %q", got.From(), got.Received.URI)
	}

	// These reach the service only once they are cleaned, so there is no prefix to cut from what was sent.
	for _, uri := range []string{"/x/../web/y", "/web/../web/y", "/web/%2e%2E/web/y", "/web/./y", "/web/a/..", "/web../x"} {
		if got := p.Call(uri, backend.Host("http1.test")); got.From() != "400" {
			t.Errorf("%s reached %s as %q, want 400", uri, got.From(), got.Received.URI)
		}
	}

	p.Put(withDomains(Service("plain", "/web", a), "http1.test"))
	if got := p.Call("/web/x", backend.Host("http1.test")).Received; got.URI != "/web/x" || got.Header.Get("X-Forwarded-Prefix") != "" {
		t.Errorf("without the option, the upstream got %s and the header %v", got.URI, got.Header)
	}
}

func testRouteOptionsAreRefused(t *testing.T, p *Proxy) {
	service := Service("app", "/app", backend.Start(t, "a"))
	p.Start()
	for name, refused := range map[string]driver.Service{
		"protocol":        WithOptions(service, h2c),
		"stripPrefix":     WithOptions(service, lbr.BallastOptions{StripPrefix: true}),
		"wholeSegments":   WithOptions(service, lbr.BallastOptions{WholeSegments: true}),
		"wildcard domain": withDomains(service, "*.shop.test"),
	} {
		if err := p.Refused(driver.Change{Put: []driver.Service{refused}}); !strings.Contains(err.Error(), name) {
			t.Errorf("got %v, want a refusal that names %s", err, name)
		}
	}
}
