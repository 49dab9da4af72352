// Package httpserver ends an HTTP server without losing a call that is on its way.
//
// [http.Server.Shutdown] alone does lose them: it closes idle connections unannounced, and drops a request that it
// reads after it has begun.
package httpserver

import (
	"context"
	"errors"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// stopGrace lets busy clients be told, with an answer, that their connection closes. It counts from the last use of any
// connection, so a quiet server stops at once.
const stopGrace = 200 * time.Millisecond

// Server is an HTTP server on any number of listeners.
type Server struct {
	http    *http.Server
	closing atomic.Bool
	// open counts the accept loops, the connections and the calls. The HTTP server itself loses sight of a call once its
	// connection is upgraded.
	open Counter
	// lastUse is a duration since created.
	created time.Time
	lastUse atomic.Int64

	mu        sync.Mutex
	listeners map[net.Listener]bool
}

// New takes over a server that has its handler, and has not started.
func New(server *http.Server) *Server {
	s, handler := &Server{http: server, created: time.Now(), listeners: map[net.Listener]bool{}}, server.Handler
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.open.Add()
		defer s.open.Done()
		if s.closing.Load() && r.Header.Get("Upgrade") == "" {
			// In HTTP/2 this sends GOAWAY.
			w.Header().Set("Connection", "close")
		}
		handler.ServeHTTP(w, r)
	})
	server.ConnState = func(_ net.Conn, state http.ConnState) {
		switch state {
		case http.StateNew:
			s.open.Add()
		case http.StateClosed, http.StateHijacked:
			s.open.Done()
			return
		case http.StateActive, http.StateIdle:
		}
		s.lastUse.Store(int64(time.Since(s.created)))
	}
	return s
}

// Go runs serve, which is the HTTP server's Serve or ServeTLS, in the background. It calls failed if the listener breaks.
func (s *Server) Go(listener net.Listener, serve func(net.Listener) error, failed func(error)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listeners[listener] = true
	s.open.Add()
	go func() {
		defer s.open.Done()
		if err := serve(listener); !s.closing.Load() {
			failed(err)
		}
	}()
}

// ServeConn serves a connection that was accepted elsewhere.
func (s *Server) ServeConn(conn net.Conn) {
	listener := &singleListener{conn: conn}
	_ = s.http.Serve(listener) // It ends with the listener's second Accept, and the connection goes on.
	if !listener.accepted {
		_ = conn.Close()
	}
}

type singleListener struct {
	conn     net.Conn
	accepted bool
}

func (l *singleListener) Accept() (net.Conn, error) {
	if l.accepted {
		return nil, net.ErrClosed
	}
	l.accepted = true
	return l.conn, nil
}

func (l *singleListener) Addr() net.Addr { return l.conn.LocalAddr() }
func (*singleListener) Close() error     { return nil }

// StopAccepting closes the listeners. From then on a connection is closed after its next answer, or by its idle timeout.
func (s *Server) StopAccepting() {
	s.closing.Store(true)
	s.mu.Lock()
	defer s.mu.Unlock()
	for listener := range s.listeners {
		_ = listener.Close()
	}
	clear(s.listeners)
}

// Wait returns nil once there is no listener, no connection and no call.
func (s *Server) Wait(ctx context.Context) error { return s.open.Wait(ctx) }

// Shutdown stops accepting, soon closes the idle connections, and waits for the open calls until ctx ends.
func (s *Server) Shutdown(ctx context.Context) error {
	s.StopAccepting()
	grace, cancel := context.WithDeadline(ctx, s.created.Add(time.Duration(s.lastUse.Load())+stopGrace))
	defer cancel()
	if s.Wait(grace) == nil {
		return nil
	}
	if err := s.http.Shutdown(ctx); err != nil && !errors.Is(err, net.ErrClosed) {
		return err
	}
	return s.Wait(ctx)
}

// Close cuts every connection that has not been upgraded.
func (s *Server) Close() {
	s.StopAccepting()
	_ = s.http.Close() // Its only errors are those of the listeners, which are closed.
}
