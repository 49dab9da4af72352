package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/mod/semver"
	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/events"
)

const (
	// Older servers accept the atomic batch setting and then ignore it.
	oldestServer = "2.12.0"

	format    = "1"
	formatKey = "ballast.format"
	idKey     = "ballast.store"

	requestsBucket = "BALLAST_REQUESTS"
	stateBucket    = "BALLAST_STATE"
	fleetBucket    = "BALLAST_FLEET"
	configBucket   = "BALLAST_CONFIG"
)

func checkVersion(version string) error {
	if semver.Compare("v"+version, "v"+oldestServer) < 0 {
		return fmt.Errorf("%w: it is version %s, and Ballast needs %s or later, because older servers do not "+
			"store a batch of writes atomically; upgrade it, or run `ballast nats`", ErrIncompatible, version, oldestServer)
	}
	return nil
}

// part is one stream of the store.
type part struct {
	handle **stream
	config jetstream.StreamConfig
}

func (s *Store) parts() []part {
	requests := bucketConfig(requestsBucket)
	// The server announces each result as it stores it, so no crash falls between the two.
	requests.RePublish = &jetstream.RePublish{
		Source:      bucketPrefix(requestsBucket) + resultKeys + "*.*",
		Destination: events.StatusPrefix + "{{wildcard(1)}}",
	}
	state := bucketConfig(stateBucket)
	state.AllowAtomicPublish = true
	state.Metadata = map[string]string{idKey: rand.Text()}

	return []part{
		{&s.requests.stream, requests},
		{&s.state.stream, state},
		{&s.fleet.stream, bucketConfig(fleetBucket)},
		{&s.config.stream, bucketConfig(configBucket)},
		{&s.submissions, jetstream.StreamConfig{
			Name: "BALLAST_SUBMIT", Subjects: []string{events.SubmitSubject},
			Retention: jetstream.WorkQueuePolicy,
		}},
		{new(*stream), jetstream.StreamConfig{
			Name: "BALLAST_REJECTED", Subjects: []string{events.RejectedSubject},
			MaxMsgs: 10_000, MaxAge: 7 * 24 * time.Hour,
		}},
		{&s.reserve, jetstream.StreamConfig{Name: "BALLAST_RESERVE", Description: "Stays empty. Its max_bytes keeps room for Ballast's other streams."}},
		// The worker repeats what goes unanswered, so these two need no disk.
		{&s.commands, jetstream.StreamConfig{
			Name: "BALLAST_COMMANDS", Subjects: []string{events.CommandsPrefix + ">"},
			Storage: jetstream.MemoryStorage, MaxMsgsPerSubject: 1, MaxAge: 30 * time.Second,
		}},
		{&s.reports, jetstream.StreamConfig{
			Name: "BALLAST_REPORTS", Subjects: []string{events.ReportsPrefix + ">"},
			Storage: jetstream.MemoryStorage, MaxMsgs: 20_000, MaxAge: 30 * time.Second,
		}},
		{&s.outcomes, outcomesConfig()},
		{&s.weights.stream, weightsConfig()},
	}
}

func (s *Store) ensureLayout(ctx context.Context, asAgent bool) error {
	parts, open := s.parts(), s.ensureStream
	if asAgent {
		parts = slices.DeleteFunc(parts, func(p part) bool { return p.handle != &s.state.stream && p.handle != &s.commands })
		open = s.awaitStream
	}
	// Those on disk come first, so that one in memory is given up only on a cluster that works.
	for _, storage := range []jetstream.StorageType{jetstream.FileStorage, jetstream.MemoryStorage} {
		opening, ctx := errgroup.WithContext(ctx)
		for _, p := range parts {
			if p.config.Storage != storage {
				continue
			}
			opening.Go(func() error {
				found, err := open(ctx, p.config)
				if err != nil {
					return fmt.Errorf("stream %s: %w", p.config.Name, explain(err))
				}
				*p.handle = &stream{Stream: found, js: s.js}
				return checkStream(found.CachedInfo().Config, p.config)
			})
		}
		if err := opening.Wait(); err != nil {
			return err
		}
	}
	for _, p := range parts {
		s.streams = append(s.streams, *p.handle)
	}
	s.requests.prefix = bucketPrefix(requestsBucket)
	s.state.prefix = bucketPrefix(stateBucket)
	s.fleet.prefix = bucketPrefix(fleetBucket)
	s.config.prefix = bucketPrefix(configBucket)
	s.weights.prefix = bucketPrefix(events.WeightsBucket)
	s.id = s.state.CachedInfo().Config.Metadata[idKey]
	return nil
}

// bucketConfig spells out a KV bucket, because the client's own constructor
// turns on direct get, which lets a lagging replica answer, and rollups, which
// let whoever may write one key erase all the others.
func bucketConfig(name string) jetstream.StreamConfig {
	return jetstream.StreamConfig{
		Name:              bucketStream(name),
		Subjects:          []string{bucketPrefix(name) + ">"},
		MaxMsgsPerSubject: 1,
		Discard:           jetstream.DiscardNew,
		DenyDelete:        true,
	}
}

func bucketPrefix(name string) string { return "$KV." + name + "." }

func bucketStream(name string) string { return "KV_" + name }

func find(ctx context.Context, js jetstream.JetStream, name string) (jetstream.Stream, error) {
	return insist(ctx, func(ctx context.Context) (jetstream.Stream, error) {
		found, _, err := lookUp(ctx, js, name)
		return found, err
	})
}

func (s *Store) ensureStream(ctx context.Context, want jetstream.StreamConfig) (jetstream.Stream, error) {
	found, err := find(ctx, s.js, want.Name)
	if errors.Is(err, errUnavailable) && want.Storage == jetstream.MemoryStorage {
		// A server that has restarted has forgotten such a stream, and may vote on it
		// only together with all the others. While one is down, it can have no leader.
		s.log.Warn("replacing a stream in memory that has no leader", "stream", want.Name)
		if err = s.js.DeleteStream(ctx, want.Name); err == nil {
			err = jetstream.ErrStreamNotFound
		}
	}
	if !errors.Is(err, jetstream.ErrStreamNotFound) {
		return found, err
	}
	metadata := map[string]string{formatKey: format}
	maps.Copy(metadata, want.Metadata)
	want.Metadata = metadata
	if err := s.create(ctx, want); err != nil {
		return nil, err
	}
	return find(ctx, s.js, want.Name)
}

// awaitStream looks up a stream that another service creates.
func (s *Store) awaitStream(ctx context.Context, want jetstream.StreamConfig) (jetstream.Stream, error) {
	for pause := 5 * time.Millisecond; ; pause *= 2 {
		found, err := find(ctx, s.js, want.Name)
		switch {
		case !errors.Is(err, jetstream.ErrStreamNotFound):
			return found, err
		case pause > time.Second:
			return nil, fmt.Errorf("waiting for an ingest or a worker to create it: %w", err)
		}
		if err := sleep(ctx, pause); err != nil {
			return nil, err
		}
	}
}

// explain leaves a server without JetStream to be tried again, since one that is starting or stopping looks the same.
func explain(err error) error {
	if errors.Is(err, nats.ErrNoResponders) || errors.Is(err, jetstream.ErrJetStreamNotEnabled) ||
		errors.Is(err, jetstream.ErrJetStreamNotEnabledForAccount) {
		return fmt.Errorf("JetStream does not answer; is it enabled on the server and for this account, and has its disk room? %w", err)
	}
	return err
}

// checkStream refuses a stream whose settings would break a promise.
func checkStream(got, want jetstream.StreamConfig) error {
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
