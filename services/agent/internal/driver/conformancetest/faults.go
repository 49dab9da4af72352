package conformancetest

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const (
	deadHostCase = "DeadHost"
	// callPeriod is the pause between the calls of a steady load.
	callPeriod = 20 * time.Millisecond
)

var faultCases = []testCase{
	{"URLThatDropsTheConnection", badURL(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })},
	{"URLThatHangs", badURL(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })},
	{"URLThatFails", badURL(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusInternalServerError) })},
	{"CallsThatTakeEverLonger", testCallsThatTakeEverLonger},
	{"SentCallIsNotSentAgain", testSentCallIsNotSentAgain},
	{"MovedCallIsNotSentAgain", testMovedCallIsNotSentAgain},
	{"DroppedCallGets502", testDroppedCallGets502},
	{"NoNodesGets503", testNoNodesGets503},
	{"FailingNodeIsShed", testFailingNodeIsShed},
	{deadHostCase, testDeadHost},
	{"NameThatMoves", testNameThatMoves},
}

// steadily starts this many calls on schedule, however slowly earlier ones end, and returns the first error.
func steadily(count int, call func(i int) error) error {
	var calls errgroup.Group
	for i := range count {
		calls.Go(func() error { return call(i) })
		time.Sleep(callPeriod)
	}
	return calls.Wait()
}

// badURL returns a case in which every node treats a third of the calls badly. The other calls must lose nothing.
func badURL(bad http.HandlerFunc) func(*scene) func() error {
	return func(s *scene) func() error {
		const timeout = 2 * time.Second
		s.service.Definition.Options = lbr.Options{"nginxProxyReadTimeout": timeout.String()}
		for range 3 {
			s.addNode(func(w http.ResponseWriter, r *http.Request) {
				if strings.HasSuffix(r.URL.Path, "/bad") {
					bad(w, r)
				}
			})
		}
		return func() error {
			return steadily(300, func(i int) error {
				// They come in runs, so that each node fails several calls in a row.
				if i%30 < 10 {
					s.call(s.get("bad"))
					return nil
				}
				// A starved machine can keep a node from answering in time. A proxy that is at fault refuses at once.
				for tries := 1; ; tries++ {
					began := time.Now()
					a := s.call(s.get("sound"))
					if a.StatusCode != http.StatusGatewayTimeout || time.Since(began) < timeout || tries == 3 {
						return a.is("")
					}
				}
			})
		}
	}
}

// Idle nodes that hold calls, as long polls do, look just like nodes whose queues grow.
func testCallsThatTakeEverLonger(s *scene) func() error {
	for range 3 {
		s.addNode(func(_ http.ResponseWriter, r *http.Request) {
			hold, _ := time.ParseDuration(r.URL.RawQuery)
			time.Sleep(hold)
		})
	}
	return func() error {
		return steadily(300, func(i int) error { return s.call(s.get(fmt.Sprintf("?%dms", 100+15*i))).is("") })
	}
}

// addFragileNodes adds nodes that drop or hold a call whose query says so, and returns the count of such calls.
func (s *scene) addFragileNodes(count int) *atomic.Int64 {
	var harmed atomic.Int64
	for range count {
		s.addNode(func(_ http.ResponseWriter, r *http.Request) {
			if r.URL.RawQuery == "" {
				return
			}
			if harmed.Add(1); r.URL.RawQuery == "hold" {
				<-r.Context().Done()
			}
			panic(http.ErrAbortHandler)
		})
	}
	return &harmed
}

// Proxies are most ready to repeat a call that met a reused connection, so each comes after some sound ones.
func testSentCallIsNotSentAgain(s *scene) func() error {
	s.service.Definition.Options = lbr.Options{"nginxProxyReadTimeout": "2s"}
	harmed := s.addFragileNodes(3)
	return func() error {
		for _, request := range []string{s.get("?drop"), s.head(http.MethodDelete, "?drop"), s.withBody(http.MethodPost, "?drop", "order"), s.get("?hold")} {
			c := s.dial()
			for range 6 {
				c.send(s.get("")).receive()
			}
			c.send(request).receive()
			c.close()
			if err := equal("the number of copies", harmed.Swap(0), 1); err != nil {
				return fmt.Errorf("%.40q: %w", request, err)
			}
		}
		return nil
	}
}

// Half of the nodes refuse connections, so some of the calls reach the node that drops them on a later try.
func testMovedCallIsNotSentAgain(s *scene) func() error {
	harmed := s.addFragileNodes(2)
	s.addUpstream(testenv.FreeAddr(s.t))
	s.addUpstream(testenv.FreeAddr(s.t))
	return func() error {
		for range 8 {
			s.call(s.head(http.MethodDelete, "?drop"))
			if copies := harmed.Swap(0); copies > 1 {
				return fmt.Errorf("%d nodes got the call", copies)
			}
		}
		return s.call(s.get("")).is("")
	}
}

func testDroppedCallGets502(s *scene) func() error {
	s.addFragileNodes(1)
	return func() error {
		for range 3 {
			c := s.dial()
			err := cmp.Or(c.send(s.get("")).receive().is(""), c.send(s.withBody(http.MethodPost, "?drop", "order")).receive().hasStatus(http.StatusBadGateway))
			if c.close(); err != nil {
				return err
			}
		}
		return nil
	}
}

// The calls are many and close together, because nginx's Lua balancer gets this answer over a connection of its own.
func testNoNodesGets503(s *scene) func() error {
	return func() error {
		var clients errgroup.Group
		for range 4 {
			clients.Go(func() error {
				for range 100 {
					if err := s.call(s.get("")).hasStatus(http.StatusServiceUnavailable); err != nil {
						return err
					}
				}
				return nil
			})
		}
		return clients.Wait()
	}
}

func testFailingNodeIsShed(s *scene) func() error {
	s.addNode(says("ok"))
	s.addNode(says("ok"))
	s.addNode(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) })
	return func() error {
		return s.eventually(func() error {
			return mostly(func() bool { return s.call(s.get("")).is("ok") == nil }, "failed")
		})
	}
}

// mostly makes a run of calls, and allows only the few bad ones by which a proxy finds out that a node has recovered.
func mostly(call func() (good bool), what string) error {
	const run, allowed = 60, 3
	var bad atomic.Int64
	_ = steadily(run, func(int) error {
		if !call() {
			bad.Add(1)
		}
		return nil
	})
	if bad.Load() > allowed {
		return fmt.Errorf("%d of %d calls %s", bad.Load(), run, what)
	}
	return nil
}

func testDeadHost(s *scene) func() error {
	const connectTimeout = time.Second
	s.mayReload = true
	s.service.Definition.Options = lbr.Options{"nginxProxyConnectTimeout": connectTimeout.String()}
	s.addNode(says("ok"))
	s.addNode(says("ok"))
	dead := backend.StartSilent(s.t)
	s.addUpstream(dead.Addr().String())
	return func() error {
		lost := make(chan error, 1)
		err := s.eventually(func() error {
			return mostly(func() bool {
				began := time.Now()
				if err := s.call(s.withBody(http.MethodPost, "", "order")).is("ok"); err != nil {
					select {
					case lost <- err:
					default:
					}
				}
				return time.Since(began) < connectTimeout
			}, "waited for the dead host")
		})
		close(lost)
		if err = errors.Join(err, <-lost, dead.Revive()); err != nil {
			return err
		}
		s.start(&httptest.Server{Listener: dead, Config: &http.Server{Handler: says("back")}})
		return s.eventually(func() error { return s.call(s.get("")).is("back") })
	}
}

// The calls come often enough to keep a connection to the old address in use.
func testNameThatMoves(s *scene) func() error {
	const name = "moving.test"
	s.mayReload = true
	old := netip.MustParseAddrPort(testenv.FreeAddr(s.t))
	next := netip.AddrPortFrom(old.Addr().Next(), old.Port())
	for _, endpoint := range []netip.AddrPort{old, next} {
		listener, err := net.Listen("tcp", endpoint.String())
		if err != nil {
			s.t.Fatal(err)
		}
		s.start(&httptest.Server{Listener: listener, Config: &http.Server{Handler: says(endpoint.String())}})
	}
	s.names.set(name, old.Addr())
	s.addUpstream(fmt.Sprint(name, ":", old.Port()))
	return func() error {
		if err := s.call(s.get("")).is(old.String()); err != nil {
			return err
		}
		s.names.set(name, next.Addr())
		s.patience = min(s.patience, 30*time.Second)
		var failure error
		err := s.eventually(func() error {
			a := s.call(s.get(""))
			failure = cmp.Or(failure, a.hasStatus(http.StatusOK))
			return a.is(next.String())
		})
		return cmp.Or(failure, err)
	}
}
