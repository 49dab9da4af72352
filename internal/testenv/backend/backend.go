// Package backend gives tests real servers to put behind a load balancer, and
// clients that report which of them answered.
package backend

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/ballast-lb/ballast/internal/testenv"
)

const (
	// nameHeader carries a backend's name in each of its answers.
	nameHeader = "X-Backend"

	// actionHeader asks a backend for something other than a prompt answer.
	// Being a header, it works on every path.
	actionHeader = "X-Backend-Action"
	actionHold   = "hold"
	actionStream = "stream"
)

// Backend is an HTTP server that answers on every path with its name and with
// what it received. It speaks HTTP/1.1 and h2c, and echoes WebSocket messages.
type Backend struct {
	Name string
	// Addr is the host:port that it listens on.
	Addr string

	server *http.Server
	delay  atomic.Int64 // a time.Duration
	calls  atomic.Int64
	// held hands a waiting call's release to the test that made the call.
	held chan chan struct{}
	kill context.CancelFunc
}

// Received is a call as a backend saw it.
type Received struct {
	Method string
	// URI is the path and query, as they came over the wire.
	URI    string
	Proto  string
	Host   string
	Header http.Header
	Body   string
}

// Start runs a backend on a free loopback port until the test ends.
func Start(t testing.TB, name string) *Backend {
	t.Helper()
	return StartAt(t, name, testenv.FreeAddr(t))
}

// StartAt runs a backend on addr until the test ends.
func StartAt(t testing.TB, name, addr string) *Backend {
	t.Helper()
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		t.Fatalf("starting backend %s: %v", name, err)
	}
	alive, kill := context.WithCancel(context.Background())
	b := &Backend{Name: name, Addr: listener.Addr().String(), held: make(chan chan struct{}), kill: kill}
	b.server = &http.Server{
		Handler:     http.HandlerFunc(b.serve),
		BaseContext: func(net.Listener) context.Context { return alive },
		Protocols:   new(http.Protocols),
	}
	b.server.Protocols.SetHTTP1(true)
	b.server.Protocols.SetUnencryptedHTTP2(true)
	go func() { _ = b.server.Serve(listener) }()
	t.Cleanup(func() {
		b.Kill()
		_ = listener.Close() // in case Serve never got to take it
	})
	return b
}

// SetDelay makes each later call take this long.
func (b *Backend) SetDelay(delay time.Duration) { b.delay.Store(int64(delay)) }

// Calls returns how many calls have reached the backend.
func (b *Backend) Calls() int { return int(b.calls.Load()) }

// Kill cuts every connection and refuses new ones, as a killed process would.
func (b *Backend) Kill() {
	_ = b.server.Close()
	b.kill()
}

func (b *Backend) serve(w http.ResponseWriter, r *http.Request) {
	b.calls.Add(1)
	w.Header().Set(nameHeader, b.Name)
	if r.Header.Get("Upgrade") != "" {
		echo(w, r)
		return
	}
	body, err := io.ReadAll(r.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	w.Header().Set("Content-Type", "application/json")
	switch r.Header.Get(actionHeader) {
	case actionStream:
		_, _ = io.WriteString(w, "\n")
		_ = http.NewResponseController(w).Flush()
		b.hold(r.Context())
	case actionHold:
		b.hold(r.Context())
	default:
		b.work(r.Context())
	}
	_ = json.NewEncoder(w).Encode(Received{
		Method: r.Method, URI: r.RequestURI, Proto: r.Proto, Host: r.Host, Header: r.Header, Body: string(body),
	})
}

func (b *Backend) work(ctx context.Context) {
	if delay := time.Duration(b.delay.Load()); delay > 0 {
		select {
		case <-time.After(delay):
		case <-ctx.Done():
			panic(http.ErrAbortHandler)
		}
	}
}

func (b *Backend) hold(ctx context.Context) {
	release := make(chan struct{})
	select {
	case b.held <- release:
	case <-ctx.Done():
	}
	select {
	case <-release:
	case <-ctx.Done():
		panic(http.ErrAbortHandler)
	}
}

func echo(w http.ResponseWriter, r *http.Request) {
	conn, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	defer func() { _ = conn.CloseNow() }()
	for {
		kind, message, err := conn.Read(r.Context())
		if err != nil || conn.Write(r.Context(), kind, message) != nil {
			return
		}
	}
}
