package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/mod/semver"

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

func (s *Store) ensureLayout(ctx context.Context, opts Options) error {
	requests := bucketConfig(requestsBucket)
	// The server announces each result as it stores it, so no crash falls between the two.
	requests.RePublish = &jetstream.RePublish{
		Source:      bucketPrefix(requestsBucket) + resultKeys + "*.*",
		Destination: events.StatusPrefix + "{{wildcard(1)}}",
	}
	state := bucketConfig(stateBucket)
	state.AllowAtomicPublish = true
	state.Metadata = map[string]string{idKey: rand.Text()}

	var rejections jetstream.Stream
	for _, part := range []struct {
		handle *jetstream.Stream
		config jetstream.StreamConfig
	}{
		{&s.requests.Stream, requests},
		{&s.state.Stream, state},
		{&s.fleet.Stream, bucketConfig(fleetBucket)},
		{&s.config.Stream, bucketConfig(configBucket)},
		{&s.submissions, jetstream.StreamConfig{
			Name: "BALLAST_SUBMIT", Subjects: []string{events.SubmitSubject},
			Retention: jetstream.WorkQueuePolicy,
		}},
		{&rejections, jetstream.StreamConfig{
			Name: "BALLAST_REJECTED", Subjects: []string{events.RejectedSubject},
			MaxMsgs: 10_000, MaxAge: 7 * 24 * time.Hour,
		}},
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
		{&s.weights.Stream, weightsConfig()},
	} {
		open := s.ensureStream
		if opts.AsAgent {
			if open = s.awaitStream; part.handle != &s.state.Stream && part.handle != &s.commands {
				continue
			}
		}
		part.config.Replicas = max(opts.Replicas, 1)
		stream, err := open(ctx, part.config)
		if err != nil {
			return fmt.Errorf("stream %s: %w", part.config.Name, err)
		}
		*part.handle = stream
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
		Name:              "KV_" + name,
		Subjects:          []string{bucketPrefix(name) + ">"},
		MaxMsgsPerSubject: 1,
		Discard:           jetstream.DiscardNew,
		DenyDelete:        true,
	}
}

func bucketPrefix(name string) string { return "$KV." + name + "." }

func (s *Store) ensureStream(ctx context.Context, want jetstream.StreamConfig) (jetstream.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()

	metadata := map[string]string{formatKey: format}
	maps.Copy(metadata, want.Metadata)
	want.Metadata = metadata

	stream, err := s.js.Stream(ctx, want.Name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		stream, err = s.js.CreateStream(ctx, want)
	}
	if errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
		stream, err = s.js.Stream(ctx, want.Name)
	}
	switch {
	case errors.Is(err, jetstream.ErrJetStreamNotEnabled), errors.Is(err, jetstream.ErrJetStreamNotEnabledForAccount):
		return nil, fmt.Errorf("%w: JetStream is not enabled for this account", ErrIncompatible)
	case errors.Is(err, nats.ErrNoResponders):
		return nil, fmt.Errorf("JetStream does not answer; is it enabled on the server? %w", err)
	case err != nil:
		return nil, err
	}
	return stream, checkStream(stream.CachedInfo().Config, want)
}

// awaitStream looks up a stream that another service creates.
func (s *Store) awaitStream(ctx context.Context, want jetstream.StreamConfig) (jetstream.Stream, error) {
	for pause := 5 * time.Millisecond; ; pause *= 2 {
		stream, err := s.js.Stream(ctx, want.Name)
		switch {
		case err == nil:
			return stream, checkStream(stream.CachedInfo().Config, want)
		case !errors.Is(err, jetstream.ErrStreamNotFound):
			return nil, err
		case pause > time.Second:
			return nil, fmt.Errorf("waiting for an ingest or a worker to create it: %w", err)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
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
	return fmt.Errorf("%w: %s", ErrIncompatible, fault)
}
