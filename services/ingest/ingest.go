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
	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/platform/settings"
	"github.com/ballast-lb/ballast/services/ingest/internal/dashboard"
	"github.com/ballast-lb/ballast/services/internal/bus"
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
}

// Ingest is one ingest process. As an [http.Handler] it is the API.
type Ingest struct {
	config  Config
	options store.Options
	log     *slog.Logger
	meters  *meters
	api     http.Handler

	link     *link
	writer   *writer
	statuses *statuses
	keys     keyring
	trends   *dashboard.Trends
	// stopping is closed once held answers should be given up.
	stopping chan struct{}
}

// New returns an ingest that has not started. The connection stays the caller's
// to close. Give it nats.MaxReconnects(-1) to outlast any outage, and
// nats.ReconnectBufSize(-1) so that no write is sent after it has been given up.
func New(config Config, conn *nats.Conn, log *slog.Logger) (*Ingest, error) {
	if err := settings.Complete(&config); err != nil {
		return nil, err
	}
	if config.CloseReads && config.AuthKey == "" {
		return nil, errors.New("BALLAST_CLOSE_READS needs BALLAST_AUTH_KEY")
	}
	log = log.With("component", "ingest")
	in := &Ingest{
		config:   config,
		options:  store.Options{Conn: conn, Service: "ingest", Replicas: config.Replicas, Log: log},
		log:      log,
		meters:   newMeters(),
		link:     newLink(),
		statuses: newStatuses(),
		trends:   dashboard.NewTrends(),
		stopping: make(chan struct{}),
	}
	in.writer = newWriter(in.link, log, in.meters)
	in.api = in.newAPI()
	return in, nil
}

// Run works until ctx ends, and may be called once. It returns an error only
// for a connection that is closed, or a server or stored data that it cannot use.
func (in *Ingest) Run(ctx context.Context) error {
	// The store stays open beyond ctx, for the writes whose callers now only poll.
	open, closeStore := context.WithCancel(context.WithoutCancel(ctx))
	defer closeStore()
	defer in.writer.abandon()
	defer context.AfterFunc(ctx, func() {
		close(in.stopping)
		in.writer.settle(keepTrying)
		closeStore()
	})()
	return store.Sessions(open, in.options, in.serve)
}

func (in *Ingest) serve(ctx context.Context, s *store.Store) error {
	in.statuses.forget()
	if err := s.Bus.SubscribeStatuses(ctx, in.statuses.note); err != nil {
		return err
	}
	service, err := in.openMicro(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = service.Stop() }()
	tasks, ctx := errgroup.WithContext(ctx)
	current := &session{Store: s, ctx: ctx, log: in.log, meters: in.meters, board: dashboard.NewBoard(ctx, s, in.trends)}
	in.link.open(current)
	defer in.link.close()
	tasks.Go(func() error { return in.keys.follow(ctx, s) })
	tasks.Go(func() error { return in.trends.Follow(ctx, s) })
	tasks.Go(func() error {
		return s.Bus.TakeSubmissions(ctx, func(ctx context.Context, submission bus.Submission) error {
			return in.takeSubmission(ctx, current, submission)
		})
	})
	return tasks.Wait()
}

// Ready returns nil while requests can be stored.
func (in *Ingest) Ready() error { return in.link.up() }

// ServeHTTP answers the API and the dashboard, at both / and /baragon/v2.
func (in *Ingest) ServeHTTP(w http.ResponseWriter, r *http.Request) { in.api.ServeHTTP(w, r) }
