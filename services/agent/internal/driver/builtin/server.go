package builtin

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	stdlog "log"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"
)

// The waits for a client are those of nginx.
const (
	clientHeaderTimeout = 60 * time.Second
	clientIdleTimeout   = 75 * time.Second
)

// The uploads on one HTTP/2 connection share its window. With room for several, one that stalls does not stop the others.
const (
	streamWindow     = 512 << 10
	connectionWindow = 7 * streamWindow
)

// server takes clients' connections, in HTTP/1 and HTTP/2, with and without TLS.
type server struct {
	// tlsAddr is empty if there is no HTTPS.
	addr, tlsAddr string
	http          *http.Server
	log           *slog.Logger

	// running counts the accept loops and the calls. The HTTP server itself loses
	// sight of a call once its connection is upgraded.
	running  sync.WaitGroup
	cutCalls context.CancelFunc
}

func newServer(cfg Config, handler http.Handler, tlsConfig *tls.Config, log *slog.Logger) *server {
	calls, cutCalls := context.WithCancel(context.Background())
	s := &server{addr: cfg.Addr, tlsAddr: cfg.TLSAddr, log: log, cutCalls: cutCalls}
	s.http = &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s.running.Add(1)
			defer s.running.Done()
			handler.ServeHTTP(w, r)
		}),
		BaseContext:       func(net.Listener) context.Context { return calls },
		ReadHeaderTimeout: clientHeaderTimeout,
		IdleTimeout:       clientIdleTimeout,
		ErrorLog:          stdlog.New(serverLog{log}, "", 0),
		TLSConfig:         tlsConfig,
		Protocols:         new(http.Protocols),
		HTTP2:             &http.HTTP2Config{MaxReceiveBufferPerStream: streamWindow, MaxReceiveBufferPerConnection: connectionWindow},
	}
	s.http.Protocols.SetHTTP1(true)
	s.http.Protocols.SetHTTP2(true)
	s.http.Protocols.SetUnencryptedHTTP2(true)
	return s
}

func (s *server) start(ctx context.Context) error {
	if s.addr == "" {
		return errors.New("the builtin driver needs an address to listen on")
	}
	plain, err := new(net.ListenConfig).Listen(ctx, "tcp", s.addr)
	if err != nil {
		return fmt.Errorf("listening for traffic: %w", err)
	}
	if s.tlsAddr != "" {
		secure, err := new(net.ListenConfig).Listen(ctx, "tcp", s.tlsAddr)
		if err != nil {
			_ = plain.Close()
			return fmt.Errorf("listening for HTTPS traffic: %w", err)
		}
		s.accept(func() error { return s.http.ServeTLS(secure, "", "") })
	}
	s.accept(func() error { return s.http.Serve(plain) })
	return nil
}

func (s *server) accept(serve func() error) {
	s.running.Go(func() {
		if err := serve(); !errors.Is(err, http.ErrServerClosed) {
			s.log.Error("the proxy takes no more connections", "cause", err)
		}
	})
}

// stop cuts the calls that are still open when ctx ends, and then returns an error.
func (s *server) stop(ctx context.Context) error {
	defer s.cutCalls()
	err := s.http.Shutdown(ctx)
	if err == nil {
		err = wait(ctx, &s.running)
	}
	if err != nil {
		return errors.Join(fmt.Errorf("cutting the calls still open: %w", err), s.http.Close())
	}
	return nil
}

func wait(ctx context.Context, group *sync.WaitGroup) error {
	done := make(chan struct{})
	go func() {
		group.Wait()
		close(done)
	}()
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// serverLog takes the HTTP server's messages. Those that any client can cause are logged only at the debug level.
type serverLog struct{ log *slog.Logger }

func (l serverLog) Write(line []byte) (int, error) {
	text, level := strings.TrimSpace(string(line)), slog.LevelWarn
	for _, prefix := range []string{"http: TLS handshake error", "http2: server", "http2: received GOAWAY", "timeout waiting for"} {
		if strings.HasPrefix(text, prefix) {
			level = slog.LevelDebug
		}
	}
	l.log.Log(context.Background(), level, text)
	return len(line), nil
}
