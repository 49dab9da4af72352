package drivertest

import (
	"fmt"
	"net"
	"net/url"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// expectRoutes checks who answers each "host/path". The host may be left out.
func expectRoutes(t *testing.T, p *Proxy, want map[string]string) {
	t.Helper()
	for target, name := range want {
		host, path, _ := strings.Cut(target, "/")
		if got := p.Call("/"+path, backend.Host(host)).From(); got != name {
			t.Errorf("%s is answered by %s, want %s", target, got, name)
		}
	}
}

func testRouting(t *testing.T, p *Proxy) {
	short, long, root := backend.Start(t, "short"), backend.Start(t, "long"), backend.Start(t, "root")
	p.Start()
	p.Expect("/", "404")

	p.Put(
		withPaths(Service("short", "/shop", short), "/store"),
		Service("long", "/shop/cart", long),
		Service("empty", "/shop/closed"),
	)
	expectRoutes(t, p, map[string]string{
		"/shop":             "short",
		"/shop/":            "short",
		"/shopping":         "short",
		"/shop/car":         "short",
		"/shop?/cart":       "short",
		"/store/1":          "short",
		"/shop/cart":        "long",
		"/shop/cart/1?a=b":  "long",
		"/shop/closed/door": "503",
		"/sho":              "404",
		"/SHOP":             "404",
		"/x/shop":           "404",
		"/":                 "404",
	})

	p.Put(Service("root", "/", root))
	expectRoutes(t, p, map[string]string{"/": "root", "/sho": "root", "/shop": "short", "/shop/closed": "503"})
}

func testDomains(t *testing.T, p *Proxy) {
	one, two, anyHost := backend.Start(t, "one"), backend.Start(t, "two"), backend.Start(t, "any")
	p.Start(
		withDomains(Service("one", "/app", one), "one.test", "uno.test"),
		withPaths(withDomains(Service("two", "/app", two), "two.test"), "/only-two"),
		withDomains(Service("empty", "/shared"), "two.test"),
		withPaths(Service("any", "/app", anyHost), "/app/deeper", "/shared"),
	)
	expectRoutes(t, p, map[string]string{
		"one.test/app":      "one",
		"uno.test/app":      "one",
		"ONE.Test/app":      "one",
		"one.test:8443/app": "one",
		"one.test./app":     "one",
		"two.test/app":      "two",
		"two.test/only-two": "two",

		// The host comes first, even against a longer prefix.
		"one.test/app/deeper": "one",
		"two.test/shared":     "503",

		// Where a host's own routes do not match, those with no host apply.
		"one.test/shared":   "any",
		"other.test/app":    "any",
		"www.one.test/app":  "any",
		"one.test.test/app": "any",
		"one.test/only-two": "404",
	})

	p.Apply(driver.Change{Put: []driver.Service{Service("late", "/late", two)}, Remove: []string{"one"}})
	expectRoutes(t, p, map[string]string{"one.test/app": "any", "two.test/app": "two", "two.test/late": "two"})
}

func testCleanedPaths(t *testing.T, p *Proxy) {
	public, private := backend.Start(t, "public"), backend.Start(t, "private")
	p.Start(Service("public", "/public", public), Service("private", "/private/area", private))
	for _, uri := range []string{
		"/public/../private/area",
		"/public/%2e%2e/private/area",
		"/private/./area",
		"/private//area",
		"/%70rivate/area",
		"/private%2Farea",
	} {
		answer := p.Call(uri)
		if answer.From() != "private" || answer.Received.URI != uri {
			t.Errorf("%s reached %s as %q, want it to reach private unchanged", uri, answer.From(), answer.Received.URI)
		}
	}
}

func testUpstreams(t *testing.T, p *Proxy) {
	a, b, c := backend.Start(t, "a"), backend.Start(t, "b"), backend.Start(t, "c")
	twoGroups := Service("two-groups", "/two-groups", a, b)
	twoGroups.Upstreams = append(twoGroups.Upstreams, lbr.Upstream{Address: a.Addr, Group: "canary"})

	_, port, _ := net.SplitHostPort(c.Addr)
	named := Service("named", "/named")
	named.Upstreams = []lbr.Upstream{Upstream("localhost:" + port)}

	resolved := Service("resolved", "/resolved", a)
	resolved.Upstreams[0].ResolvedAddress = b.Addr

	p.Start(Service("three", "/three", a, b, c), twoGroups, named, resolved)
	p.Expect("/three", "a", "b", "c")
	p.Expect("/two-groups", "a", "b")
	p.Expect("/named", "c")
	p.Expect("/resolved", "b")
}

func testAwkwardIDs(t *testing.T, p *Proxy) {
	ids := []string{
		".", "..", "-", "a.b", "a_b", "a-b", "A-B", "a%2Eb", "a:b", "*", "%s%n",
		`a;b{c}"d'$e#f\`, "${HOME}", "{{id}}", "<b>&", "sérvice-服务",
		strings.Repeat("x", 512), strings.Repeat("x", 511) + "y", strings.Repeat("é", 256),
	}
	p.Start()
	var services []driver.Service
	want := map[string]string{}
	for i, id := range ids {
		name := fmt.Sprintf("n%02d", i)
		services = append(services, Service(id, "/"+name, backend.Start(t, name)))
		want["/"+name] = name
	}
	p.Put(services...)
	expectRoutes(t, p, want)

	p.Apply(driver.Change{Remove: ids})
	for path := range want {
		want[path] = "404"
	}
	expectRoutes(t, p, want)
}

func testAwkwardPaths(t *testing.T, p *Proxy) {
	paths := []string{
		"/semi;colon", "/{braces}", "/}", `/"quoted"`, "/it's", "/$host", "/${HOME}", "/hash#tag",
		`/back\slash`, `/trailing\`, `/not\new\tab`, `/a\"b`, "/100%", "/%41", "/what?", "/a+b", "/a,b(c)",
		"/[a-z]*", "/{{path}}", "/naïve/路径", "/" + strings.Repeat("long", 100),
	}
	p.Start()
	var services []driver.Service
	want := map[string]string{"/semi": "404", "/hash": "404", "/what": "404", "/A": "404", "/abc": "404"}
	for i, path := range paths {
		name := fmt.Sprintf("n%02d", i)
		services = append(services, Service(name, path, backend.Start(t, name)))
		want[(&url.URL{Path: path + "/x"}).EscapedPath()] = name
	}
	p.Put(services...)
	expectRoutes(t, p, want)
}
