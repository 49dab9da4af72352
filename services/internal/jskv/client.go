// Package jskv gives access to JetStream streams and KV buckets that stays correct
// on a cluster: calls are retried through elections, and reads are never stale.
package jskv

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/mod/semver"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/jsdomain"
	"github.com/ballast-lb/ballast/internal/request/limit"
)

// Older servers accept the atomic batch setting and then ignore it.
const oldestServer = "2.12.0"

var (
	// ErrNotFound means that the key has no value.
	ErrNotFound = errors.New("not found")
	// ErrConflict means that a conditional write found the key at another revision.
	ErrConflict = errors.New("another writer came first")
	// ErrTooLarge means that the value exceeds the server's max_payload.
	ErrTooLarge = errors.New("too large for the NATS server")
	// ErrIncompatible marks a server or stored data that no retry will make usable.
	ErrIncompatible = errors.New("cannot use this NATS server")

	errNotConnected = errors.New("not connected to NATS")
)

// Client is a NATS connection with the streams and buckets that were declared on it.
type Client struct {
	Conn *nats.Conn
	JS   jetstream.JetStream
	Log  *slog.Logger
	// Source is the CloudEvents source of all that the client publishes.
	Source string

	// domain is the JetStream domain that holds the streams, and apiPrefix is how calls reach it.
	domain, apiPrefix string
	minReplicas       int
	// pullBytes is how much a watcher asks for at a time. A larger message would stall it.
	pullBytes int
	streams   []*Stream
}

// NewClient checks that the connection is up, and that its server is recent enough.
// An empty domain stands for the server's own.
func NewClient(conn *nats.Conn, source, domain string, minReplicas int, log *slog.Logger) (*Client, error) {
	version := conn.ConnectedServerVersion()
	if cause := conn.LastError(); version == "" && cause != nil {
		return nil, fmt.Errorf("%w: %w", errNotConnected, cause)
	} else if version == "" {
		return nil, errNotConnected
	}
	if semver.Compare("v"+version, "v"+oldestServer) < 0 {
		return nil, fmt.Errorf("%w: it is version %s, and Ballast needs %s or later, because older servers do not "+
			"store a batch of writes atomically; upgrade it, or run `ballast nats`", ErrIncompatible, version, oldestServer)
	}
	apiPrefix := jsdomain.APIPrefix(conn, domain)
	js, err := jetstream.NewWithAPIPrefix(conn, apiPrefix, jetstream.WithDefaultTimeout(CallTimeout), jetstream.WithPublishAsyncTimeout(CallTimeout))
	// A message's size includes its subjects, and it may have been stored before max_payload was lowered.
	const subjectBytes = 8 << 10
	pullBytes := max(int(conn.MaxPayload()), limit.PayloadBytes) + subjectBytes
	return &Client{
		Conn: conn, JS: js, Log: log, Source: source,
		domain: cmp.Or(domain, conn.ConnectedDomain()), apiPrefix: apiPrefix, minReplicas: minReplicas, pullBytes: pullBytes,
	}, err
}

// Encode makes a CloudEvent message, or returns [ErrTooLarge].
func (c *Client) Encode(subject string, payload events.Payload) (*nats.Msg, error) {
	// The server counts headers towards its limit.
	const headerBytes = 512
	data, err := events.Encode(c.Source, payload)
	if err != nil {
		return nil, err
	}
	if limit := int(c.Conn.MaxPayload()) - headerBytes; len(data) > limit {
		return nil, fmt.Errorf("%w: %d bytes, where its max_payload leaves room for %d", ErrTooLarge, len(data), limit)
	}
	return &nats.Msg{Subject: subject, Data: data, Header: nats.Header{"Content-Type": {events.ContentType}}}, nil
}

// Write stores a message, with retries, and returns its sequence. It may store it twice.
func (c *Client) Write(ctx context.Context, msg *nats.Msg) (uint64, error) {
	return Retry(ctx, func(ctx context.Context) (uint64, error) { return c.publish(ctx, msg) })
}

func (c *Client) publish(ctx context.Context, msg *nats.Msg) (uint64, error) {
	ack, err := c.JS.PublishMsg(ctx, c.addressed(msg))
	if err != nil {
		return 0, err
	}
	return ack.Sequence, nil
}

// DecodeOrSkip logs a message that cannot be decoded, and returns false. Use it only for messages that their sender repeats.
func (c *Client) DecodeOrSkip(msg Message, into events.Payload) bool {
	err := msg.Decode(into)
	if err != nil {
		c.Log.Warn("skipping a message", "cause", err)
	}
	return err == nil
}
