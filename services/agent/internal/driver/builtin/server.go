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
	"time"

	"github.com/ballast-lb/ballast/internal/platform/handover"
	"github.com/ballast-lb/ballast/internal/platform/httpserver"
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
	connections   *httpserver.Server
	log           *slog.Logger
	cutCalls      context.CancelFunc
}

func newServer(cfg Config, handler http.Handler, tlsConfig *tls.Config, log *slog.Logger) *server {
	calls, cutCalls := context.WithCancel(context.Background())
	s := &server{addr: cfg.Addr, tlsAddr: cfg.TLSAddr, log: log, cutCalls: cutCalls}
	s.http = &http.Server{
		Handler:           handler,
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
	s.connections = httpserver.New(s.http)
	return s
}

func (s *server) start(ctx context.Context) error {
	if s.addr == "" {
		return errors.New("the builtin driver needs an address to listen on")
	}
	plain, err := handover.From(ctx).Listen(s.addr)
	if err != nil {
		return fmt.Errorf("listening for traffic: %w", err)
	}
	if s.tlsAddr != "" {
		secure, err := handover.From(ctx).Listen(s.tlsAddr)
		if err != nil {
			_ = plain.Close()
			return fmt.Errorf("listening for HTTPS traffic: %w", err)
		}
		s.connections.Go(secure, func(l net.Listener) error { return s.http.ServeTLS(l, "", "") }, s.logFailure)
	}
	s.connections.Go(plain, s.http.Serve, s.logFailure)
	return nil
}

func (s *server) logFailure(err error) {
	s.log.Error("the proxy takes no more connections", "cause", err)
}

// cut ends the calls that are still open.
func (s *server) cut() {
	s.cutCalls()
	s.connections.Close()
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
