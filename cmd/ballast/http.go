package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"os"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/httpserver"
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

// A call that began before a stop gets this long to reach ingest. One that waits for a result ends only when ingest stops.
const reachIngestWait = 500 * time.Millisecond

// lastAnswersWait is for the answers that remain to be sent once the services have stopped.
const lastAnswersWait = 2 * time.Second

// httpPort serves /healthz, /readyz and the process's API. From the start of a handover, it passes calls on to the successor.
type httpPort struct {
	process  *process
	addr     *net.TCPAddr
	scheme   string
	listener net.Listener
	http     *http.Server
	server   *httpserver.Server
	// prompt and waiting count the calls that this process answers itself. The second kind may last until ingest stops.
	prompt, waiting httpserver.Counter
	successor       *httputil.ReverseProxy
}

// listen comes first, so that a port in use stops the process before it has done anything.
func (p *process) listen(defaultAddr string) error {
	config, err := settings.Load[processConfig]()
	addr := cmp.Or(config.HTTPAddr, defaultAddr)
	if err != nil || addr == "" {
		return err
	}
	port := newHTTPPort(p)
	if p.dryRun {
		port.addr, err = net.ResolveTCPAddr("tcp", addr)
	} else if port.listener, err = p.generation.Listen(addr); err == nil {
		port.addr, _ = port.listener.Addr().(*net.TCPAddr)
		p.closers = append(p.closers, func() { _ = port.listener.Close() })
	}
	if err != nil {
		return fmt.Errorf("BALLAST_HTTP_ADDR: %w", err)
	}
	p.port = port
	if config.TLSCert == "" && config.TLSKey == "" {
		return nil
	}
	certificate, err := tls.LoadX509KeyPair(config.TLSCert, config.TLSKey)
	if err != nil {
		return fmt.Errorf("BALLAST_TLS_CERT and BALLAST_TLS_KEY: %w", err)
	}
	port.scheme, port.listener = "https", tls.NewListener(port.listener, &tls.Config{Certificates: []tls.Certificate{certificate}})
	return nil
}

func newHTTPPort(p *process) *httpPort {
	h := &httpPort{process: p, scheme: "http"}
	mux := http.NewServeMux()
	mux.HandleFunc("/", h.serveAPI)
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", h.serveReadiness)
	h.http = &http.Server{
		Handler:           mux,
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		ErrorLog:          slog.NewLogLogger(p.log.Handler(), slog.LevelWarn),
	}
	h.server = httpserver.New(h.http)
	h.successor = &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.URL.Scheme, r.Out.URL.Host, r.Out.URL.RawQuery = "http", "successor", r.In.URL.RawQuery
			// This puts back the forwarding headers.
			r.Out.Header = r.In.Header.Clone()
		},
		Transport: &http.Transport{
			DialContext:       func(context.Context, string, string) (net.Conn, error) { return p.generation.DialSuccessor() },
			DisableKeepAlives: true, DisableCompression: true,
		},
		ErrorLog: h.http.ErrorLog,
	}
	return h
}

// url is where the port is reached, as far as the process can tell.
func (h *httpPort) url() string {
	host, port, _ := net.SplitHostPort(h.addr.String())
	if name, err := os.Hostname(); err == nil && net.ParseIP(host).IsUnspecified() {
		host = name
	}
	return h.scheme + "://" + net.JoinHostPort(host, port)
}

func (h *httpPort) serveAPI(w http.ResponseWriter, r *http.Request) {
	if rest := h.serveOwn(w, r); rest != nil {
		h.successor.ServeHTTP(w, rest)
	}
}

// serveOwn returns the call that the successor must answer instead, if any.
func (h *httpPort) serveOwn(w http.ResponseWriter, r *http.Request) *http.Request {
	wait, _ := time.ParseDuration(r.URL.Query().Get("wait")) // Ingest refuses an invalid one.
	own := &h.prompt
	if wait > 0 || r.Method == http.MethodGet {
		own = &h.waiting
	}
	// The count comes first, so that a handover either sees the call or has it passed on.
	own.Add()
	defer own.Done()
	switch {
	case h.process.generation.Yields():
		return r
	case wait > 0:
		return h.serveLongPoll(w, r, wait)
	}
	h.process.api.ServeHTTP(w, r)
	return nil
}

func (h *httpPort) serveReadiness(w http.ResponseWriter, r *http.Request) {
	switch err := h.process.ready(); {
	case h.process.generation.Yields():
		h.successor.ServeHTTP(w, r)
	case err != nil:
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	default:
		fmt.Fprintln(w, "ready")
	}
}

func (h *httpPort) serve(ctx context.Context) error {
	h.process.log.Info("serving HTTP", "url", h.url())
	failed := make(chan error, 1)
	h.server.Go(h.listener, h.http.Serve, func(err error) { failed <- err })
	select {
	case err := <-failed:
		return fmt.Errorf("serve HTTP: %w", err)
	case <-ctx.Done():
	}
	h.server.StopAccepting()
	if !h.process.generation.Yields() {
		h.close()
		return nil
	}
	h.process.generation.AfterYield(func(stop context.Context) {
		_ = h.server.Wait(stop)
		h.close()
	})
	return nil
}

func (h *httpPort) close() {
	waitUpTo(lastAnswersWait, h.server.Shutdown)
	h.server.Close()
}

// closeOnStop is the part that stops just before ingest, so that a caller is
// refused a connection instead of sending a request that nothing would store.
func (h *httpPort) closeOnStop(ctx context.Context) error {
	<-ctx.Done()
	if !h.process.generation.Yields() {
		waitUpTo(2*reachIngestWait, h.server.Shutdown)
		return nil
	}
	waitUpTo(reachIngestWait, h.waiting.Wait)
	waitUpTo(lastAnswersWait, h.prompt.Wait)
	return nil
}

func waitUpTo(limit time.Duration, wait func(context.Context) error) {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	_ = wait(ctx) // The caller goes on either way.
}
