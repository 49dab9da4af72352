package conformancetest

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/testenv/certtest"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
)

var connectionCases = []testCase{
	{"Pipelining", testPipelining},
	{"HalfClosedClient", testHalfClosedClient},
	{"ClientLeaves", testClientLeaves},
	{"UpstreamConnectionsAreReused", testUpstreamConnectionsAreReused},
	{"ProxyClosesIdleConnectionsFirst", testProxyClosesIdleConnectionsFirst},
	{"NodeClosesAnIdleConnection", testNodeClosesAnIdleConnection},
	{"KeptConnectionsOutliveNewServices", testKeptConnectionsOutliveNewServices},
	{"KeptConnectionsOutliveNewCertificateNames", testKeptConnectionsOutliveNewCertificateNames},
}

func testPipelining(s *scene) func() error {
	s.addNode(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.URL.RawQuery) })
	return func() error {
		c := s.dial()
		defer c.close()
		c.send(s.get("?1") + s.withBody(http.MethodPost, "?2", "body") + s.get("?3"))
		return cmp.Or(c.receive().is("1"), c.receive().is("2"), c.receive().is("3"))
	}
}

func testHalfClosedClient(s *scene) func() error {
	s.addNode(func(w http.ResponseWriter, r *http.Request) {
		// The pause gives the proxy time to see the end of the client's data.
		select {
		case <-time.After(2 * time.Second):
			fmt.Fprint(w, "page")
		case <-r.Context().Done():
			panic(http.ErrAbortHandler)
		}
	})
	return func() error {
		c := s.dial()
		defer c.close()
		if c.send(s.get("")); c.err == nil {
			c.err = c.conn.CloseWrite()
		}
		return c.receive().is("page")
	}
}

func testClientLeaves(s *scene) func() error {
	s.service.Definition.TemplateName = "streaming"
	arrived, ended := make(chan struct{}), make(chan struct{})
	s.addNode(func(_ http.ResponseWriter, r *http.Request) {
		close(arrived)
		<-r.Context().Done()
		close(ended)
	})
	return func() error {
		c := s.dial().send(s.get(""))
		err := s.await(arrived, "the call")
		c.close()
		return cmp.Or(err, s.await(ended, "the node to learn that the client has left"))
	}
}

// connections counts a node's connections.
type connections struct{ opened, closed atomic.Int64 }

func (s *scene) addCountingNode(handler http.HandlerFunc) (*httptest.Server, *connections) {
	server, count := httptest.NewUnstartedServer(handler), &connections{}
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		switch state {
		case http.StateNew:
			count.opened.Add(1)
		case http.StateClosed:
			count.closed.Add(1)
		default:
		}
	}
	s.addServer(server)
	return server, count
}

func testUpstreamConnectionsAreReused(s *scene) func() error {
	const calls = 200
	_, count := s.addCountingNode(says("ok"))
	return func() error {
		for range calls {
			if err := s.call(s.withBody(http.MethodPost, "", "", "Connection: close")).is("ok"); err != nil {
				return err
			}
		}
		// Each of a proxy's workers may have a pool of its own.
		if opened := count.opened.Load(); opened > calls/3 {
			return fmt.Errorf("%d calls opened %d connections to the node", calls, opened)
		}
		return nil
	}
}

// A call would fail if the node closed a connection just as the proxy used it.
func testProxyClosesIdleConnectionsFirst(s *scene) func() error {
	// nodeKeepAlive is the default of Node.js, Apache and Uvicorn.
	const burst, nodeKeepAlive = 32, 5 * time.Second
	var arrived atomic.Int64
	allArrived := make(chan struct{})
	_, count := s.addCountingNode(func(http.ResponseWriter, *http.Request) {
		if arrived.Add(1) == burst {
			close(allArrived)
		}
		_ = s.await(allArrived, "the burst")
	})
	return func() error {
		var calls errgroup.Group
		for range burst {
			calls.Go(func() error { return s.call(s.get("")).is("") })
		}
		if err := calls.Wait(); err != nil {
			return err
		}
		s.patience = nodeKeepAlive
		return s.eventually(func() error {
			return equal("the number of idle connections", count.opened.Load()-count.closed.Load(), 0)
		})
	}
}

func testNodeClosesAnIdleConnection(s *scene) func() error {
	server, _ := s.addCountingNode(says("ok"))
	return func() error {
		c := s.dial()
		defer c.close()
		for range 3 {
			if err := c.send(s.withBody(http.MethodPost, "", "order")).receive().is("ok"); err != nil {
				return err
			}
			server.CloseClientConnections()
			time.Sleep(200 * time.Millisecond) // A proxy cannot save a call that crosses the close.
		}
		return nil
	}
}

// A client cannot tell whether a POST that met a closed connection was carried out, and so must not repeat it.
func testKeptConnectionsOutliveNewServices(s *scene) func() error {
	s.mayReload = true
	s.addNode(says("ok"))
	return func() error {
		for i := range 3 {
			if err := postAcrossChange(s, func() error {
				_, err := s.proxy.Driver.Apply(s.t.Context(), driver.Change{Put: []driver.Service{drivertest.Service(strconv.Itoa(i), "/"+strconv.Itoa(i))}})
				return err
			}); err != nil {
				return err
			}
		}
		return nil
	}
}

func testKeptConnectionsOutliveNewCertificateNames(s *scene) func() error {
	s.mayReload = true
	s.addNode(says("ok"))
	return func() error {
		return postAcrossChange(s, func() error {
			added := certtest.Issue("new.test")
			s.proxy.SetCertificates(map[string]certtest.Pair{"app": certtest.Issue(drivertest.Host), "new": added})
			served, err := certtest.Served(s.proxy.TLSAddr, "new.test")
			return cmp.Or(err, equal("the serving of the new certificate", added.Leaf.Equal(served), true))
		})
	}
}

func postAcrossChange(s *scene, change func() error) error {
	post := s.withBody(http.MethodPost, "", "order")
	idle := s.dial()
	defer idle.close()
	if err := idle.send(post).receive().is("ok"); err != nil {
		return err
	}

	var changed atomic.Bool
	var busy sync.WaitGroup
	var busyErr error
	busy.Go(func() {
		busyErr = s.keepCalling(post, func(a answer) (bool, error) { return changed.Load(), a.is("ok") })
	})
	err := change()
	time.Sleep(300 * time.Millisecond) // An old worker closes its idle connections a moment after it stops listening.
	changed.Store(true)
	busy.Wait()
	return errors.Join(err, busyErr, idle.send(post).receive().is("ok"))
}

// keepCalling repeats a call until check is done or fails. It connects again only when an answer tells it to.
func (s *scene) keepCalling(request string, check func(answer) (done bool, err error)) error {
	c := s.dial()
	defer func() { c.close() }()
	for {
		a := c.send(request).receive()
		if done, err := check(a); done || err != nil {
			return err
		}
		if a.Close {
			c.close()
			c = s.dial()
		}
		time.Sleep(10 * time.Millisecond)
	}
}
