// Package conformancetest sends awkward but ordinary HTTP through a driver's proxy, and gives its nodes ordinary faults.
// Every driver must give the same answers, but for the limits that docs/drivers.md lists.
package conformancetest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
)

// limitPatience bounds the waits of a case that is expected to fail.
const limitPatience = 5 * time.Second

// trustedClient is the address of the one client whose forwarding headers are believed.
var trustedClient = netip.MustParseAddr("127.0.0.2")

// testCase starts its nodes and describes its service, and returns the check to make once the proxy serves that.
type testCase struct {
	name    string
	prepare func(*scene) (check func() error)
}

// Run runs every case at once. Limits names the cases that the proxy cannot pass. Each must fail, and together they
// must be what docs/drivers.md lists for the proxy of this name.
func Run(t *testing.T, proxyName string, factory func(drivertest.Settings) drivertest.Factory, limits ...string) {
	RunVersion(t, proxyName, factory, limits, nil)
}

// RunVersion is [Run] for a version of a proxy that has lifted some of its documented limits. Those cases must pass.
func RunVersion(t *testing.T, proxyName string, factory func(drivertest.Settings) drivertest.Factory, limits, lifted []string) {
	cases := slices.Concat(requestCases, answerCases, forwardingCases, connectionCases, faultCases, http2Cases)
	checkLimits(t, proxyName, cases, limits)
	limits = slices.DeleteFunc(slices.Clone(limits), func(name string) bool { return slices.Contains(lifted, name) })

	names := &nameServer{}
	settings := drivertest.Settings{TrustedProxies: []netip.Prefix{netip.PrefixFrom(trustedClient, 32)}, Resolver: names.resolver()}
	shared := drivertest.NewTLSProxy(t, factory, settings)
	var services []driver.Service
	checks := map[string]func() error{}
	for _, c := range cases {
		s := &scene{t: t, proxy: shared, names: names, patience: testenv.Patience, service: drivertest.Service(c.name, "/"+c.name+"/")}
		if slices.Contains(limits, c.name) {
			s.patience = limitPatience
		}
		checks[c.name] = c.prepare(s)
		if s.mayReload {
			s.proxy = drivertest.NewTLSProxy(t, factory, settings)
			s.proxy.Start(s.service)
		} else {
			services = append(services, s.service)
		}
	}
	shared.Start(services...)
	// The driver must get by without health-stats where a host is dead.
	shared.Judge(slices.DeleteFunc(services, func(s driver.Service) bool { return s.Definition.ID == deadHostCase })...)

	// The cases mostly wait, so they are not held to the number of parallel tests.
	var running sync.WaitGroup
	defer running.Wait()
	for name, check := range checks {
		running.Go(func() {
			t.Run(name, func(t *testing.T) {
				switch err, limited := check(), slices.Contains(limits, name); {
				case err != nil && limited:
					t.Logf("a known limit: %.500v", err)
				case err != nil:
					t.Errorf("%.2000v", err)
				case limited:
					t.Error("the case passes, so it is no longer a limit")
				}
			})
		})
	}
}

var (
	limitRow  = regexp.MustCompile("(?m)^\\| ([a-z, ]+) \\|.*\\| (`.*`) \\|$")
	limitName = regexp.MustCompile(`\w+`)
)

func checkLimits(t *testing.T, proxyName string, cases []testCase, limits []string) {
	t.Helper()
	page, err := os.ReadFile(filepath.Join(testenv.Root(), "docs", "drivers.md"))
	if err != nil {
		t.Fatal(err)
	}
	var documented []string
	for _, row := range limitRow.FindAllStringSubmatch(string(page), -1) {
		if slices.Contains(strings.Split(row[1], ", "), proxyName) {
			documented = append(documented, limitName.FindAllString(row[2], -1)...)
		}
	}
	slices.Sort(documented)
	if declared := slices.Sorted(slices.Values(limits)); !slices.Equal(declared, documented) {
		t.Errorf("%s declares the limits %v, and docs/drivers.md lists %v", proxyName, declared, documented)
	}
	for _, name := range limits {
		if !slices.ContainsFunc(cases, func(c testCase) bool { return c.name == name }) {
			t.Errorf("no case is named %s", name)
		}
	}
}

// scene is one case's service, and the proxy that serves it.
type scene struct {
	t        *testing.T
	proxy    *drivertest.Proxy
	names    *nameServer
	patience time.Duration
	service  driver.Service
	// mayReload gives the case a proxy of its own, so that it disturbs no other.
	mayReload bool
}

// path is the service's prefix. It ends with a slash.
func (s *scene) path() string { return s.service.Definition.BasePath }

// addNode adds a node to the service.
func (s *scene) addNode(handler http.HandlerFunc) {
	s.addServer(httptest.NewUnstartedServer(handler))
}

func (s *scene) addServer(server *httptest.Server) {
	s.start(server)
	s.addUpstream(server.Listener.Addr().String())
}

func (s *scene) addUpstream(address string) {
	s.service.Upstreams = append(s.service.Upstreams, drivertest.Upstream(address))
}

func (s *scene) start(server *httptest.Server) {
	server.Config.BaseContext = func(net.Listener) context.Context { return s.t.Context() }
	server.Start()
	s.t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
}

// addRawNode adds a node that answers each call with exactly these bytes, and then closes the connection.
func (s *scene) addRawNode(answer string) {
	s.addNode(func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			fmt.Fprint(conn, answer)
			_ = conn.Close()
		}
	})
}

// eventually repeats a check until it passes, and otherwise returns its last error.
func (s *scene) eventually(check func() error) error {
	ctx, cancel := context.WithTimeout(s.t.Context(), s.patience)
	defer cancel()
	for {
		if err := check(); err == nil || backoff.Sleep(ctx, 20*time.Millisecond) != nil {
			return err
		}
	}
}

// await waits for an event.
func (s *scene) await(event <-chan struct{}, what string) error {
	select {
	case <-event:
		return nil
	case <-time.After(s.patience):
		return errors.New("gave up waiting for " + what)
	}
}

func equal[T comparable](what string, got, want T) error {
	if got != want {
		return fmt.Errorf("%s is %.200q, want %.200q", what, fmt.Sprint(got), fmt.Sprint(want))
	}
	return nil
}
