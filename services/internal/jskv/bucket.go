package jskv

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/synadia-io/orbit.go/jetstreamext"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/lists"
)

// A deleted key leaves a tombstone with this header, as every KV client expects.
const operationHeader, deleteOperation = "KV-Operation", "DEL"

// bucketPrefix begins the subject of every key.
const bucketPrefix = "$KV."

// Bucket is a KV bucket, used through its stream. A key's revision is its sequence there.
type Bucket struct{ *Stream }

// DeclareBucket adds a bucket to the streams that the client opens. Config holds any further settings.
//
// The NATS library's constructor is not used. It turns on direct get, which lets a lagging
// replica answer, and rollups, which let the writer of one key erase all the others.
func (c *Client) DeclareBucket(name string, config jetstream.StreamConfig) Bucket {
	config.Name, config.Subjects = "KV_"+name, []string{Subject(name, ">")}
	config.MaxMsgsPerSubject, config.Discard, config.DenyDelete = 1, jetstream.DiscardNew, true
	stream := c.DeclareStream(config)
	stream.keyPrefix = Subject(name, "")
	return Bucket{stream}
}

// Subject returns the subject of a key in a bucket.
func Subject(bucket, key string) string { return bucketPrefix + bucket + "." + key }

// Hash makes a key of fixed length, because an overlong subject closes the connection permanently.
func Hash(parts ...string) string {
	sum := sha256.Sum256([]byte(strings.Join(parts, "\x00")))
	return base64.RawURLEncoding.EncodeToString(sum[:18])
}

// Last reads the last write to a key, which may have wildcards, or returns [ErrNotFound].
func (b Bucket) Last(ctx context.Context, key string) (Message, error) {
	raw, err := b.lastMessage(ctx, b.keyPrefix+key)
	if errors.Is(err, jetstream.ErrMsgNotFound) || (err == nil && raw.Header.Get(operationHeader) != "") {
		return Message{}, ErrNotFound
	} else if err != nil {
		return Message{}, err
	}
	return b.message(raw.Subject, raw.Header, raw.Data, raw.Sequence, raw.Time), nil
}

// Get is [Bucket.Last] that also decodes the value.
func (b Bucket) Get(ctx context.Context, key string, into events.Payload) (Message, error) {
	msg, err := b.Last(ctx, key)
	if err != nil {
		return msg, err
	}
	return msg, msg.Decode(into)
}

// Encode makes the message that writes a value to a key.
func (b Bucket) Encode(key string, value events.Payload) (*nats.Msg, error) {
	return b.client.Encode(b.keyPrefix+key, value)
}

// Tombstone makes the message that deletes a key.
func (b Bucket) Tombstone(key string) *nats.Msg {
	return &nats.Msg{Subject: b.keyPrefix + key, Header: nats.Header{operationHeader: {deleteOperation}}}
}

// Expect makes a write conditional on its key's revision, where 0 means absent.
func Expect(msg *nats.Msg, revision uint64) {
	msg.Header.Set(jetstream.ExpectedLastSubjSeqHeader, strconv.FormatUint(revision, 10))
}

// Put writes a key unconditionally, and returns its new revision. It may write it twice.
func (b Bucket) Put(ctx context.Context, key string, value events.Payload) (uint64, error) {
	msg, err := b.Encode(key, value)
	if err != nil {
		return 0, err
	}
	return b.client.Write(ctx, msg)
}

// Delete removes a key, if it exists.
func (b Bucket) Delete(ctx context.Context, key string) error {
	_, err := b.client.Write(ctx, b.Tombstone(key))
	return err
}

// CompareAndSet writes a key only if it is at the given revision, and returns the new one.
// After any error but [ErrConflict], the write may or may not have happened.
func (b Bucket) CompareAndSet(ctx context.Context, key string, revision uint64, value events.Payload) (uint64, error) {
	msg, err := b.Encode(key, value)
	if err != nil {
		return 0, err
	}
	Expect(msg, revision)
	return b.WriteOnce(ctx, msg)
}

// WriteOnce is [Bucket.CompareAndSet] for a message that has been through [Expect].
func (b Bucket) WriteOnce(ctx context.Context, msg *nats.Msg) (uint64, error) {
	return b.retryConditional(ctx, msg, resendAfter, func(ctx context.Context) (uint64, error) { return b.client.publish(ctx, msg) })
}

// WriteAtomic is [Bucket.WriteOnce] for several messages: it stores all or none, and returns the sequence of the first.
func (b Bucket) WriteAtomic(ctx context.Context, messages []*nats.Msg) (uint64, error) {
	return b.retryConditional(ctx, messages[0], resendBatchAfter, func(ctx context.Context) (uint64, error) {
		ack, err := jetstreamext.PublishMsgBatch(ctx, b.client.JS, lists.Map(messages, b.client.addressed))
		if err != nil {
			return 0, err
		}
		return ack.Sequence + 1 - uint64(len(messages)), nil
	})
}

// retryConditional retries a conditional write, and returns the sequence of msg. A retry can
// conflict with an earlier attempt that succeeded. The event's unique id identifies that case.
func (b Bucket) retryConditional(ctx context.Context, msg *nats.Msg, every time.Duration, write func(context.Context) (uint64, error)) (uint64, error) {
	if !b.clustered() {
		// A single server drops no call, so sending it again would only add load.
		every = CallTimeout
	}
	var attempts atomic.Int32
	sequence, err := retryEvery(ctx, every, func(ctx context.Context) (uint64, error) {
		attempts.Add(1)
		return write(ctx)
	})
	if !hasCode(err, codeWrongSequence) {
		return sequence, err
	}
	if attempts.Load() > 1 {
		stored, err := b.Last(ctx, strings.TrimPrefix(msg.Subject, b.keyPrefix))
		if err == nil && bytes.Equal(stored.Data, msg.Data) {
			return stored.Sequence, nil
		} else if err != nil && !errors.Is(err, ErrNotFound) {
			return 0, err
		}
	}
	return 0, WrapConflict(err)
}
