package jskv

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
)

// Each stream's metadata holds the version of the format of its data.
const formatKey, format = "ballast.format", "1"

// Stream is a JetStream stream. It is usable once its client has opened it.
type Stream struct {
	jetstream.Stream
	client *Client
	config jetstream.StreamConfig
	// keyPrefix turns a bucket's key into a subject. It is empty for a plain stream.
	keyPrefix    string
	readLeaseEnd atomic.Pointer[time.Time]
}

// DeclareStream adds a stream to those that the client opens.
func (c *Client) DeclareStream(config jetstream.StreamConfig) *Stream {
	stream := &Stream{client: c, config: config}
	c.streams = append(c.streams, stream)
	return stream
}

// Name returns the stream's name.
func (s *Stream) Name() string { return s.config.Name }

// OpenAll opens every declared stream, and creates those that do not exist.
func (c *Client) OpenAll(ctx context.Context) error { return open(ctx, c.streams, c.findOrCreate) }

// OpenExisting opens the named streams, which another process must create.
func (c *Client) OpenExisting(ctx context.Context, names ...string) error {
	named := slices.DeleteFunc(slices.Clone(c.streams), func(s *Stream) bool { return !slices.Contains(names, s.Name()) })
	return open(ctx, named, c.await)
}

func open(ctx context.Context, streams []*Stream, find func(context.Context, jetstream.StreamConfig) (jetstream.Stream, error)) error {
	// File streams come first, so that a memory stream is replaced only on a cluster that is known to work.
	for _, storage := range []jetstream.StorageType{jetstream.FileStorage, jetstream.MemoryStorage} {
		opening, ctx := errgroup.WithContext(ctx)
		for _, s := range streams {
			if s.config.Storage != storage {
				continue
			}
			opening.Go(func() (err error) {
				s.Stream, err = find(ctx, s.config)
				if err != nil {
					return fmt.Errorf("stream %s: %w", s.Name(), s.client.addHint(err))
				}
				return checkConfig(s.CachedInfo().Config, s.config)
			})
		}
		if err := opening.Wait(); err != nil {
			return err
		}
	}
	return nil
}

func (c *Client) find(ctx context.Context, name string) (jetstream.Stream, error) {
	return Retry(ctx, func(ctx context.Context) (jetstream.Stream, error) {
		found, _, err := c.lookUp(ctx, name)
		return found, err
	})
}

func (c *Client) findOrCreate(ctx context.Context, want jetstream.StreamConfig) (jetstream.Stream, error) {
	found, err := c.find(ctx, want.Name)
	if errors.Is(err, ErrUnavailable) && want.Storage == jetstream.MemoryStorage {
		// A restarted server has lost its replica of a memory stream, and may vote for its
		// leader only when all servers are up. So while one is down, none can be elected.
		c.Log.Warn("replacing a stream in memory that has no leader", "stream", want.Name)
		if err = c.JS.DeleteStream(ctx, want.Name); err == nil {
			err = jetstream.ErrStreamNotFound
		}
	}
	if !errors.Is(err, jetstream.ErrStreamNotFound) {
		return found, err
	}
	metadata := map[string]string{formatKey: format}
	maps.Copy(metadata, want.Metadata)
	want.Metadata = metadata
	if err := c.create(ctx, want); err != nil {
		return nil, err
	}
	return c.find(ctx, want.Name)
}

// await waits for about a second for a stream to exist.
func (c *Client) await(ctx context.Context, want jetstream.StreamConfig) (jetstream.Stream, error) {
	delays := backoff.New(5*time.Millisecond, time.Second)
	for retries := 8; ; retries-- {
		found, err := c.find(ctx, want.Name)
		switch {
		case !errors.Is(err, jetstream.ErrStreamNotFound):
			return found, err
		case retries == 0:
			return nil, fmt.Errorf("waiting for an ingest or a worker to create it; if one has, check BALLAST_NATS_DOMAIN and the account: %w", err)
		}
		if err := delays.Wait(ctx); err != nil {
			return nil, err
		}
	}
}

// addHint says what to do about a server that refuses a stream. That is not [ErrIncompatible], because
// a server that is starting or stopping gives the same errors, and an account's limits can change.
func (c *Client) addHint(err error) error {
	absent := errors.Is(err, nats.ErrNoResponders) || errors.Is(err, jetstream.ErrJetStreamNotEnabled) ||
		errors.Is(err, jetstream.ErrJetStreamNotEnabledForAccount)
	switch {
	case absent && c.apiPrefix != jetstream.DefaultAPIPrefix:
		return fmt.Errorf("JetStream does not answer in the domain %q; is BALLAST_NATS_DOMAIN right, and is the leaf node connected? %w", c.domain, err)
	case absent:
		return fmt.Errorf("JetStream does not answer; is it enabled on the server and for this account, and has its disk room? "+
			"Behind a leaf node, set BALLAST_NATS_DOMAIN to the hub's JetStream domain: %w", err)
	case hasCode(err, codeNeedsMaxBytes):
		return fmt.Errorf("the NATS account has max_bytes_required, and Ballast's streams have no fixed size; "+
			"turn it off, and limit the account's max_file and max_mem: %w", err)
	}
	return err
}

// checkConfig refuses a stream whose format or settings make it unsafe to use.
func checkConfig(got, want jetstream.StreamConfig) error {
	var fault string
	switch found := got.Metadata[formatKey]; {
	case found == "":
		fault = "the stream was not made by Ballast"
	case found != format:
		fault = fmt.Sprintf("the stream holds data of format %s, and this release reads format %s; upgrade Ballast", found, format)
	case got.AllowDirect && !want.AllowDirect:
		fault = "the stream has allow_direct on, which gives stale reads; turn it off"
	case want.AllowAtomicPublish && !got.AllowAtomicPublish:
		fault = "the stream has allow_atomic off; turn it on"
	default:
		return nil
	}
	return fmt.Errorf("stream %s: %w: %s", want.Name, ErrIncompatible, fault)
}
