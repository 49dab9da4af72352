package builtin

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

func spec(id, path string, addresses ...string) driver.Service {
	service := driver.Service{Definition: lbr.Service{ID: id}, Routes: []driver.Route{{Path: path}}}
	for _, address := range addresses {
		service.Upstreams = append(service.Upstreams, lbr.Upstream{Address: address})
	}
	return service
}

func mustPut(t testing.TB, table *table, services ...driver.Service) {
	t.Helper()
	if err := table.apply(services, nil); err != nil {
		t.Fatal(err)
	}
}

func TestStaticWeightsHoldFromTheNextCallWithNoHealthStats(t *testing.T) {
	table := newTable(health.Adaptive)
	for _, weight := range []int{50, 750} {
		service := spec("web", "/", "a:1", "b:1")
		service.Upstreams[0].Weight, service.Upstreams[1].Weight = lbr.NewWeight(weight), lbr.NewWeight(1000-weight)
		mustPut(t, table, service)
		calls := 0
		for range 1000 {
			var p pick
			_, node, err := table.acquire("", "/", &p)
			if err != nil {
				t.Fatal(err)
			}
			p.end(health.Ignored)
			if node.target == "a:1" {
				calls++
			}
		}
		if calls < weight-4 || calls > weight+4 {
			t.Errorf("a weight of %d in 1000 got %d calls in 1000", weight, calls)
		}
	}
}

func TestRoutesAgreeWithAScan(t *testing.T) {
	// Each host of a call, with the hosts of the routes that apply to it, best first.
	applying := map[string][]string{
		"": {""}, "test": {""}, "a.test": {"a.test", "*.test", ""}, "b.test": {"*.test", ""}, "x.y.a.test": {"*.a.test", "*.test", ""},
	}
	hosts, routeHosts := rapid.SampledFrom(slices.Sorted(maps.Keys(applying))), rapid.SampledFrom([]string{"", "a.test", "*.a.test", "*.test"})
	paths := rapid.StringMatching(`/[ab/]{0,3}`)
	rapid.Check(t, func(t *rapid.T) {
		indexed, plain := routes{}, map[driver.Route]*service{}
		scan := func(host, path string) (found *service) {
			longest := 0
			for route, owner := range plain {
				whole := path == route.Path || strings.HasPrefix(path, strings.TrimSuffix(route.Path, "/")+"/")
				if route.Host == host && strings.HasPrefix(path, route.Path) && (whole || !owner.wholeSegments) && len(route.Path) > longest {
					found, longest = owner, len(route.Path)
				}
			}
			return found
		}
		t.Repeat(map[string]func(*rapid.T){
			"toggle": func(t *rapid.T) {
				route := driver.Route{Host: routeHosts.Draw(t, "host"), Path: paths.Draw(t, "path")}
				if plain[route] != nil && rapid.Bool().Draw(t, "delete") {
					indexed.delete(route)
					delete(plain, route)
					return
				}
				plain[route] = &service{wholeSegments: rapid.Bool().Draw(t, "wholeSegments")}
				indexed.set(route, plain[route])
			},
			"": func(t *rapid.T) {
				host, path := hosts.Draw(t, "host"), paths.Draw(t, "path")
				var want *service
				for _, routeHost := range applying[host] {
					want = cmp.Or(want, scan(routeHost, path))
				}
				if indexed.match(host, path).service != want {
					t.Fatalf("%s%s matches another route than a scan finds", host, path)
				}
			},
		})
	})
}

func TestRoutingPath(t *testing.T) {
	const refused = ""
	for path, want := range map[string]string{
		"": "/", "/": "/", "//": "/", "/a/": "/a/", "/a//b": "/a/b", "/a/.": "/a/", "/a/b/..": "/a/",
		"/a/..": "/", "/.a/..b": "/.a/..b", "/..": refused, "/a/../../b": refused,
	} {
		if got, ok := routingPath(path); got != want || ok != (want != refused) {
			t.Errorf("routingPath(%q) = %q, %v; want %q", path, got, ok, want)
		}
	}
}

// Callers race a path that keeps changing its owner and its node.
func TestNoCallIsLostOrOutlivesADrain(t *testing.T) {
	const versions = 2000
	address := func(version int) string { return fmt.Sprintf("node:%d", version+1) }
	stopped := map[string]*atomic.Bool{}
	for version := range versions {
		stopped[address(version)] = new(atomic.Bool)
	}
	table := newTable(health.Adaptive)
	mustPut(t, table, spec("0", "/app", address(0)))

	ctx, stop := context.WithCancel(t.Context())
	var callers sync.WaitGroup
	for range 4 {
		callers.Go(func() {
			for ctx.Err() == nil {
				var p pick
				_, node, err := table.acquire("", "/app", &p)
				if err != nil {
					t.Errorf("a call in mid-change: %v", err)
					return
				}
				runtime.Gosched()
				if stopped[node.address].Load() {
					t.Errorf("%s has a call after it drained", node.address)
				}
				p.end(health.Success)
				node.release()
			}
		})
	}
	for version := 1; version < versions; version++ {
		id, previous := strconv.Itoa(version/2), strconv.Itoa((version-1)/2)
		if err := table.apply([]driver.Service{spec(id, "/app", address(version))}, []string{previous}); err != nil {
			t.Error(err)
		}
		<-table.drains.drained(address(version - 1))
		stopped[address(version-1)].Store(true)
	}
	stop()
	callers.Wait()

	if err := table.apply(nil, []string{strconv.Itoa((versions - 1) / 2)}); err != nil {
		t.Fatal(err)
	}
	if len(table.routes)+len(table.services)+len(table.drains.byAddress)+len(table.active.byID) > 0 {
		t.Errorf("an empty table still holds %v, %v, %v and %v", table.routes, table.services, table.drains.byAddress, table.active.byID)
	}
}

func TestFrequentChangesKeepTheBalance(t *testing.T) {
	table := newTable(health.Adaptive)
	calls := map[string]int{}
	for range 3000 {
		mustPut(t, table, spec("app", "/", "a", "b", "c", "a:80"))
		var p pick
		_, node, _ := table.acquire("", "/", &p)
		calls[node.address]++
		p.end(health.Ignored)
		node.release()
	}
	for _, address := range []string{"a:80", "b:80", "c:80"} {
		// Chance strays by 26 calls, and 200 is over seven times that.
		if calls[address] < 800 || calls[address] > 1200 {
			t.Errorf("calls went %v, want about 1000 to %s", calls, address)
		}
	}
}

func forEachTableSize(b *testing.B, run func(*testing.B, *table)) {
	for _, size := range []int{10, 10_000} {
		b.Run(fmt.Sprint("services=", size), func(b *testing.B) {
			table := newTable(health.Adaptive)
			for i := range size {
				mustPut(b, table, spec(fmt.Sprint("service-", i), fmt.Sprint("/service-", i), "a", "b", "c"))
			}
			b.ReportAllocs()
			run(b, table)
		})
	}
}

func BenchmarkApply(b *testing.B) {
	versions := []driver.Service{spec("service-5", "/service-5", "a", "b", "d"), spec("service-5", "/service-5", "a", "b", "c")}
	forEachTableSize(b, func(b *testing.B, table *table) {
		for i := 0; b.Loop(); i++ {
			if err := table.apply(versions[i%2:i%2+1], nil); err != nil {
				b.Fatal(err)
			}
		}
	})
}

func BenchmarkLookup(b *testing.B) {
	forEachTableSize(b, func(b *testing.B, table *table) {
		var p pick
		for b.Loop() {
			_, node, err := table.acquire("shop.test", "/service-5/orders/1234", &p)
			if err != nil {
				b.Fatal(err)
			}
			p.end(health.Success)
			node.release()
		}
	})
}

func TestARetryFollowsAChange(t *testing.T) {
	table := newTable(health.Adaptive)
	mustPut(t, table, spec("app", "/", "dead"))
	var p pick
	next := func() string {
		_, node, err := table.acquire("", "/", &p)
		if err != nil {
			return err.Error()
		}
		return node.address
	}
	next()
	mustPut(t, table, spec("app", "/", "dead", "added"))
	if got := next(); got != "added:80" {
		t.Errorf("after a change of nodes, the call moved to %q", got)
	}
	if err := table.apply([]driver.Service{spec("heir", "/", "other")}, []string{"app"}); err != nil {
		t.Fatal(err)
	}
	if got := next(); got != "other:80" {
		t.Errorf("after a hand-over, the call moved to %q", got)
	}
	if got := next(); got != errNoRetry.Error() {
		t.Errorf("with no node left to try, got %q", got)
	}

	p.end(health.Failure)
	if got := table.active.summarize()["heir"]; got.Offered != 1 || len(got.Nodes) != 1 || got.Nodes[0].Failures != 1 {
		t.Errorf("the outcomes are %+v, want one failure", got)
	}
	if len(table.active.byID) > 0 {
		t.Error("an idle service is still listed")
	}
}
