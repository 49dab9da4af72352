package builtin_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
)

// serving returns a service at / whose one node runs handler.
func serving(t testing.TB, handler http.HandlerFunc) driver.Service {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	service := drivertest.Service("app", "/")
	service.Upstreams = []lbr.Upstream{drivertest.Upstream(server.Listener.Addr().String())}
	return service
}

// wire is a client that writes bytes exactly as given, on one connection.
type wire struct {
	t       *testing.T
	conn    net.Conn
	answers *bufio.Reader
}

func dial(t *testing.T, p *drivertest.Proxy) *wire {
	t.Helper()
	conn, err := net.Dial("tcp", p.Addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(testenv.Patience))
	return &wire{t: t, conn: conn, answers: bufio.NewReader(conn)}
}

func (w *wire) send(lines ...string) {
	w.t.Helper()
	if _, err := io.WriteString(w.conn, strings.Join(lines, "\r\n")+"\r\n"); err != nil {
		w.t.Fatal(err)
	}
}

// reply is an answer whose body may still be arriving.
type reply struct{ *http.Response }

func (w *wire) receive() reply {
	w.t.Helper()
	response, err := http.ReadResponse(w.answers, nil) //nolint:bodyclose // the connection closes with the test
	if err != nil {
		w.t.Fatal(err)
	}
	return reply{response}
}

func (w *wire) get(uri string) (status int, body string) {
	w.t.Helper()
	w.send("GET "+uri+" HTTP/1.1", "Host: app.test", "")
	reply := w.receive()
	return reply.StatusCode, w.readAll(reply)
}

func (w *wire) readAll(r reply) string {
	w.t.Helper()
	body, err := io.ReadAll(r.Body)
	if err != nil {
		w.t.Fatal(err)
	}
	return string(body)
}

func TestForwardsTheURIAsItCame(t *testing.T) {
	client := dial(t, start(t, serving(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.RequestURI) })))
	for _, uri := range []string{`/{a}|"b"%2f`, "//a//b%2F", "/a/../b?", "/é?a;b&c=%"} {
		if _, got := client.get(uri); got != uri {
			t.Errorf("sent %q, and the node received %q", uri, got)
		}
	}
	if status, _ := client.get("/a/../../b"); status != http.StatusBadRequest {
		t.Errorf("a path above the root got %d, want 400", status)
	}
}

func TestAChangeReachesOpenConnections(t *testing.T) {
	p := start(t, serving(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "before") }))
	client := dial(t, p)
	client.get("/")
	p.Put(serving(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "after") }))
	if _, got := client.get("/"); got != "after" {
		t.Errorf("the next call on the connection got %q", got)
	}
}

// Many clients would repeat this GET, since it went out on a reused connection.
func TestNeverSendsACallTwice(t *testing.T) {
	var fatalCalls atomic.Int32
	client := dial(t, start(t, serving(t, func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/fatal" {
			fatalCalls.Add(1)
			panic(http.ErrAbortHandler)
		}
	})))
	client.get("/warm-up")
	if status, _ := client.get("/fatal"); status != http.StatusBadGateway || fatalCalls.Load() != 1 {
		t.Errorf("got %d after %d calls to the node, want 502 after one", status, fatalCalls.Load())
	}
}

func TestPassesTrailersBothWaysAndAddsNoContentType(t *testing.T) {
	client := dial(t, start(t, serving(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Content-Type"] = nil
		w.Header().Set("Trailer", "Echo")
		body, _ := io.ReadAll(r.Body)
		_, _ = w.Write(body)
		w.Header().Set("Echo", r.Trailer.Get("Checksum"))
	})))
	client.send("POST / HTTP/1.1", "Host: app.test", "Transfer-Encoding: chunked", "Trailer: Checksum", "",
		"6", "<html>", "0", "Checksum: 42", "")
	reply := client.receive()
	if body := client.readAll(reply); body != "<html>" || reply.Trailer.Get("Echo") != "42" || reply.Header["Content-Type"] != nil {
		t.Errorf("got %q with headers %v and trailers %v", body, reply.Header, reply.Trailer)
	}
}

func TestStreamsBothWaysAtOnce(t *testing.T) {
	client := dial(t, start(t, serving(t, func(w http.ResponseWriter, r *http.Request) {
		control := http.NewResponseController(w)
		_ = control.EnableFullDuplex()
		w.Header().Set("Content-Length", "2")
		for range 2 {
			_, _ = io.CopyN(struct{ io.Writer }{w}, r.Body, 1)
			_ = control.Flush()
		}
	})))
	client.send("POST / HTTP/1.1", "Host: app.test", "Transfer-Encoding: chunked", "", "1", "a")
	reply := client.receive()
	if _, err := io.ReadFull(reply.Body, make([]byte, 1)); err != nil {
		t.Fatal(err)
	}
	client.send("1", "b", "0", "")
	if rest := client.readAll(reply); rest != "b" {
		t.Errorf("the rest of the answer is %q, want b", rest)
	}
}

func TestReadTimeoutCutsAnAnswerThatStalls(t *testing.T) {
	service := serving(t, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, "first half")
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	})
	service.Definition.Options = lbr.Options{"nginxProxyReadTimeout": "500ms"}
	client := dial(t, start(t, service))
	client.send("GET / HTTP/1.1", "Host: app.test", "")
	if body, err := io.ReadAll(client.receive().Body); string(body) != "first half" || !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %q and error %v, want the first half and a cut connection", body, err)
	}
}

func TestReadTimeoutSparesSlowClientsAndQuietWebSockets(t *testing.T) {
	const timeout = 500 * time.Millisecond
	service := drivertest.Service("app", "/", backend.Start(t, "a"))
	service.Definition.Options = lbr.Options{"nginxProxyReadTimeout": timeout.String()}
	p := start(t, service)
	socket := backend.DialSocket(t, p.URL("/"))
	client := dial(t, p)
	client.send("POST / HTTP/1.1", "Host: app.test", "Content-Length: 6", "", "a")

	time.Sleep(2 * timeout) // the silence is what is under test
	client.send("b")
	if status := client.receive().StatusCode; status != http.StatusOK {
		t.Errorf("the slow upload got %d", status)
	}
	if err := socket.Echo("still here"); err != nil {
		t.Errorf("the quiet WebSocket: %v", err)
	}
}

func TestAClientThatLeavesEndsItsCall(t *testing.T) {
	arrived := make(chan struct{})
	service := serving(t, func(_ http.ResponseWriter, r *http.Request) {
		close(arrived)
		<-r.Context().Done()
	})
	service.Definition.Options = lbr.Options{"nginxProxyReadTimeout": "1h"}
	p := start(t, service)
	client := dial(t, p)
	client.send("GET / HTTP/1.1", "Host: app.test", "")
	p.Await(arrived, "the call")

	p.Apply(driver.Change{Remove: []string{"app"}})
	drained := p.Driver.Drained(t.Context(), service.Upstreams[0].Address)
	_ = client.conn.Close()
	p.Await(drained, "the drain")
}
