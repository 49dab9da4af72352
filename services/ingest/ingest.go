// Package ingest takes requests over HTTP and NATS, stores them, and answers
// questions about them. It keeps no state of its own, so any number can run.
package ingest

import (
	"context"
	"log/slog"
	"net/http"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/internal/settings"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// Config holds an ingest's settings. A field left at zero takes its default.
type Config struct {
	AuthKey  string `envconfig:"BALLAST_AUTH_KEY" desc:"turns authentication on: calls that change anything must carry this key"`
	Replicas int    `envconfig:"BALLAST_NATS_REPLICAS" default:"1" desc:"copies of each bucket and stream, when they are first created; 3 on a cluster"`
}

// Ingest is one ingest process. As an [http.Handler] it is the API.
type Ingest struct {
	config  Config
	options store.Options
	log     *slog.Logger
	api     http.Handler

	link     *link
	writer   *writer
	statuses *statuses
	// stopping is closed once held answers should be given up.
	stopping chan struct{}
}

// New returns an ingest that has not started.
func New(config Config, conn *nats.Conn, log *slog.Logger) (*Ingest, error) {
	if err := settings.Complete(&config); err != nil {
		return nil, err
	}
	log = log.With("component", "ingest")
	in := &Ingest{
		config:   config,
		options:  store.Options{Conn: conn, Service: "ingest", Replicas: config.Replicas, Log: log},
		log:      log,
		link:     newLink(),
		statuses: newStatuses(),
		stopping: make(chan struct{}),
	}
	in.writer = newWriter(in.link, log)
	in.api = in.routes()
	return in, nil
}

// Run works until ctx ends, and may be called once. It outlasts any outage of
// NATS, and returns an error only for a server or stored data that it cannot use.
func (in *Ingest) Run(ctx context.Context) error {
	// The store stays open a little longer than ctx, for the writes in flight.
	open, closeStore := context.WithCancel(context.WithoutCancel(ctx))
	defer closeStore()
	defer in.writer.abandon()
	defer context.AfterFunc(ctx, func() {
		close(in.stopping)
		in.writer.settle(answerWithin)
		closeStore()
	})()
	return store.Sessions(open, in.options, in.serve)
}

func (in *Ingest) serve(ctx context.Context, s *store.Store) error {
	in.statuses.forget()
	if err := s.WatchStatuses(ctx, in.statuses.note); err != nil {
		return err
	}
	current := &session{Store: s, ctx: ctx}
	in.link.open(current)
	defer in.link.close()
	return s.TakeSubmissions(ctx, func(ctx context.Context, submission store.Submission) error {
		return in.takeSubmission(ctx, current, submission)
	})
}

// Ready returns nil while requests can be stored.
func (in *Ingest) Ready() error { return in.link.up() }

func (in *Ingest) ServeHTTP(w http.ResponseWriter, r *http.Request) { in.api.ServeHTTP(w, r) }
