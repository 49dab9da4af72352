// Package ingest takes requests over HTTP and NATS, stores them, and answers
// questions about them. It keeps no state of its own, so any number can run.
package ingest

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/platform/settings"
	"github.com/ballast-lb/ballast/services/ingest/internal/auth"
	"github.com/ballast-lb/ballast/services/ingest/internal/dashboard"
	"github.com/ballast-lb/ballast/services/ingest/internal/httpapi"
	"github.com/ballast-lb/ballast/services/ingest/internal/natsapi"
	"github.com/ballast-lb/ballast/services/ingest/internal/requests"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/metrics"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// Config holds an ingest's settings. A field left at zero takes its default.
type Config struct {
	AuthKey         string        `envconfig:"BALLAST_AUTH_KEY" desc:"turns authentication on: calls that change anything must carry this key, or a stored one"`
	MasterKey       string        `envconfig:"BALLAST_MASTER_KEY" desc:"the key that lists, adds and expires stored keys; without it no one can"`
	CloseReads      bool          `envconfig:"BALLAST_CLOSE_READS" default:"false" desc:"makes reads need a key too"`
	OpenState       bool          `envconfig:"BALLAST_OPEN_STATE" default:"false" desc:"leaves GET /state/{serviceId} open though reads are closed, since Singularity sends no key there"`
	URL             string        `envconfig:"BALLAST_ADVERTISE_URL" desc:"how others reach the process's HTTP port, for lists of agents and ingests; made from BALLAST_HTTP_ADDR by default"`
	TransferTimeout time.Duration `envconfig:"BALLAST_TRANSFER_TIMEOUT" default:"30s" desc:"how long an HTTP client may take to send a body, or to take an answer"`
	Replicas        int           `envconfig:"BALLAST_NATS_REPLICAS" default:"1" desc:"the fewest copies of each bucket and stream; a cluster gets at least 3"`
	NATSDomain      string        `envconfig:"BALLAST_NATS_DOMAIN" desc:"the JetStream domain that holds the store, for a process behind a leaf node"`
}

// Ingest is one ingest process. As an [http.Handler] it is the API.
type Ingest struct {
	options  store.Options
	sessions *session.Holder
	requests *requests.Service
	auth     *auth.Authorizer
	trends   *dashboard.Trends
	http     *httpapi.API
	nats     *natsapi.API
}

// New returns an ingest that has not started. The caller must close the connection.
// Give it nats.MaxReconnects(-1) to survive any outage, and
// nats.ReconnectBufSize(-1) so that no write is sent after it has been abandoned.
func New(config Config, conn *nats.Conn, log *slog.Logger) (*Ingest, error) {
	if err := settings.Complete(&config); err != nil {
		return nil, err
	}
	if config.CloseReads && config.AuthKey == "" {
		return nil, errors.New("BALLAST_CLOSE_READS needs BALLAST_AUTH_KEY")
	}
	log = log.With("component", "ingest")
	sessions, set := session.NewHolder(), metrics.NewSet()
	in := &Ingest{
		options:  store.Options{Conn: conn, Service: "ingest", Domain: config.NATSDomain, Replicas: config.Replicas, Log: log, Failure: &store.LastFailure{}},
		sessions: sessions,
		requests: requests.New(sessions, set, log),
		auth:     auth.New(auth.Config{AuthKey: config.AuthKey, MasterKey: config.MasterKey, CloseReads: config.CloseReads, OpenState: config.OpenState}, sessions),
		trends:   dashboard.NewTrends(),
	}
	in.nats = &natsapi.API{Conn: conn, Requests: in.requests, Log: log, URL: config.URL}
	in.http = httpapi.New(httpapi.Config{
		Sessions: sessions, Requests: in.requests, Auth: in.auth, Metrics: set,
		IngestURLs: in.nats.IngestURLs, TransferTimeout: config.TransferTimeout,
	})
	return in, nil
}

// Run works until ctx ends, and may be called once. It returns an error only
// for a connection that is closed, or a server or stored data that it cannot use.
//
// Close the HTTP listener before ctx ends. A request that comes later gets no answer, and its connection is closed.
func (in *Ingest) Run(ctx context.Context) error {
	// The store stays open after ctx ends, to finish the writes whose callers now only poll.
	open, closeStore := context.WithCancel(context.WithoutCancel(ctx))
	defer closeStore()
	defer in.requests.Close()
	defer context.AfterFunc(ctx, func() {
		in.requests.Drain()
		closeStore()
	})()
	return store.Sessions(open, in.options, in.runSession)
}

func (in *Ingest) runSession(ctx context.Context, s *store.Store) error {
	tasks, ctx := errgroup.WithContext(ctx)
	if err := in.requests.BeginSession(ctx, s); err != nil {
		return err
	}
	followKeys, err := in.auth.LoadKeys(ctx, s)
	if err != nil {
		return err
	}
	calls, err := in.nats.ServeCalls(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = calls.Stop() }()
	in.http.SetBoard(dashboard.New(ctx, s, in.trends))
	release := in.sessions.Open(ctx, s)
	defer release()
	tasks.Go(followKeys)
	tasks.Go(func() error { return in.trends.Follow(ctx, s) })
	tasks.Go(func() error { return in.nats.ServeSubmissions(ctx, s) })
	return tasks.Wait()
}

// Ready returns nil while requests can be stored.
func (in *Ingest) Ready() error {
	if err := in.sessions.Ready(); err != nil {
		return in.options.Failure.Explain(err)
	}
	return nil
}

// ServeHTTP answers the API and the dashboard, at both / and /baragon/v2.
func (in *Ingest) ServeHTTP(w http.ResponseWriter, r *http.Request) { in.http.ServeHTTP(w, r) }

// Metrics returns the ingest's own metrics.
func (in *Ingest) Metrics() prometheus.Collector { return in.http.Metrics }

// Expose makes the API's /metrics show these in place of the ingest's own. Call it before serving.
func (in *Ingest) Expose(all prometheus.Gatherer) { in.http.Expose(all) }
