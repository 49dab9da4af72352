package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/settings"
)

type exposureConfig struct {
	Allowed bool `envconfig:"BALLAST_ALLOW_UNAUTHENTICATED" default:"false" desc:"lets the API or the NATS server listen beyond loopback with no authentication"`
}

// checkExposure refuses to listen beyond loopback without authentication, unless that is explicitly allowed.
func checkExposure(setting string, addr *net.TCPAddr, remedy string) error {
	config, err := settings.Load[exposureConfig]()
	if err != nil || config.Allowed || addr.IP.IsLoopback() {
		return err
	}
	return fmt.Errorf("%s reaches beyond loopback, where anyone could change routes: %s, or set BALLAST_ALLOW_UNAUTHENTICATED=true", setting, remedy)
}

// listen comes first, so that a port in use stops the process before it has done anything.
func (p *process) listen(config processConfig) (err error) {
	if config.HTTPAddr == "" {
		return nil
	}
	if p.listener, err = net.Listen("tcp", config.HTTPAddr); err != nil {
		return fmt.Errorf("BALLAST_HTTP_ADDR: %w", err)
	}
	p.scheme, p.server = "http", &http.Server{
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		ErrorLog:          slog.NewLogLogger(p.log.Handler(), slog.LevelWarn),
	}
	if config.TLSCert == "" && config.TLSKey == "" {
		return nil
	}
	certificate, err := tls.LoadX509KeyPair(config.TLSCert, config.TLSKey)
	if err != nil {
		return fmt.Errorf("BALLAST_TLS_CERT and BALLAST_TLS_KEY: %w", err)
	}
	p.scheme, p.listener = "https", tls.NewListener(p.listener, &tls.Config{Certificates: []tls.Certificate{certificate}})
	return nil
}

// url is where the process's HTTP port is reached, as far as it can tell.
func (p *process) url() string {
	host, port, _ := net.SplitHostPort(p.listener.Addr().String())
	if name, err := os.Hostname(); err == nil && net.ParseIP(host).IsUnspecified() {
		host = name
	}
	return p.scheme + "://" + net.JoinHostPort(host, port)
}

func (p *process) serveHTTP(ctx context.Context) error {
	mux := http.NewServeMux()
	mux.Handle("/", p.api)
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := p.ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ready")
	})
	p.server.Handler = mux
	p.log.Info("serving HTTP", "url", p.url())
	failed := make(chan error, 1)
	go func() {
		if err := p.server.Serve(p.listener); !errors.Is(err, http.ErrServerClosed) {
			failed <- err
		}
	}()
	select {
	case err := <-failed:
		return fmt.Errorf("serve HTTP: %w", err)
	case <-ctx.Done():
	}
	// The services have stopped, so only their last answers remain to be sent.
	p.shutDownHTTP(ctx, 2*time.Second)
	return p.server.Close()
}

// closePortOnStop is the part that stops just before ingest, so that a caller is
// refused a connection instead of sending a request that nothing would store.
func (p *process) closePortOnStop(ctx context.Context) error {
	<-ctx.Done()
	// That is time for a call that has begun to reach ingest. One that waits for a result ends only when ingest stops.
	p.shutDownHTTP(ctx, 500*time.Millisecond)
	return nil
}

// shutDownHTTP closes the port and the idle connections, and waits a while for open calls.
func (p *process) shutDownHTTP(ctx context.Context, wait time.Duration) {
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), wait)
	defer cancel()
	_ = p.server.Shutdown(grace)
}
