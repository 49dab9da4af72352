package httpserver

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
)

func echo(w http.ResponseWriter, r *http.Request) { _, _ = io.Copy(w, r.Body) }

// post sends a call on a connection, and reports whether its answer closes that.
func post(t *testing.T, conn net.Conn) (closes bool) {
	t.Helper()
	fmt.Fprint(conn, "POST / HTTP/1.1\r\nHost: test\r\nContent-Length: 2\r\n\r\nhi")
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if body, _ := io.ReadAll(response.Body); string(body) != "hi" {
		t.Errorf("got %q", body)
	}
	return response.Close
}

func TestEachConnectionGetsALastAnswerAfterStopAccepting(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	plain := &http.Server{Handler: http.HandlerFunc(echo)}
	server := New(plain)
	defer server.Close()
	server.Go(listener, plain.Serve, func(err error) { t.Error(err) })
	dial := func() net.Conn {
		conn, err := net.Dial("tcp", listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
	// Connections are accepted in order, so an answer on the second shows that the first has been accepted.
	unread, kept := dial(), dial()
	if post(t, kept) {
		t.Fatal("a running server closes its connections")
	}

	server.StopAccepting()
	ended, end := context.WithCancel(t.Context())
	end()
	if server.Wait(ended) == nil {
		t.Error("Wait ignores the open connections")
	}
	if !post(t, unread) || !post(t, kept) {
		t.Error("an answer does not announce the close")
	}
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	if err := server.Wait(ctx); err != nil {
		t.Error(err)
	}
}

// keptConn returns a server, and a connection to it that has just been used.
func keptConn(t *testing.T) (*Server, net.Conn) {
	t.Helper()
	server := New(&http.Server{Handler: http.HandlerFunc(echo)})
	conn, accepted := net.Pipe()
	server.ServeConn(accepted)
	time.Sleep(time.Minute)
	post(t, conn)
	synctest.Wait()
	return server, conn
}

func TestShutdownWaitsForABusyClient(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		server, conn := keptConn(t)
		ended := make(chan error)
		go func() { ended <- server.Shutdown(t.Context()) }()
		time.Sleep(stopGrace / 2)
		if !post(t, conn) {
			t.Error("the answer does not announce the close")
		}
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
}

func TestShutdownDoesNotWaitForAnIdleClient(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		server, _ := keptConn(t)
		time.Sleep(stopGrace)
		began := time.Now()
		if err := server.Shutdown(t.Context()); err != nil || time.Since(began) > stopGrace/2 {
			t.Errorf("it took %v (%v)", time.Since(began), err)
		}
	})
}
