package jskv

import (
	"context"
	"fmt"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/internal/testenv"
)

// openBucket starts a server with these further options, and returns a bucket in its memory.
func openBucket(t *testing.T, options *server.Options) (*Client, Bucket) {
	t.Helper()
	options.DontListen, options.JetStream, options.StoreDir, options.NoSigs = true, true, t.TempDir(), true
	broker, err := server.NewServer(options)
	if err != nil {
		t.Fatal(err)
	}
	broker.Start()
	t.Cleanup(func() { broker.Shutdown(); broker.WaitForShutdown() })
	broker.ReadyForConnections(testenv.Patience)
	conn, err := nats.Connect("", nats.InProcessServer(broker), nats.NoReconnect())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	client, err := NewClient(conn, "/test", "", 1, testenv.Log(t))
	if err != nil {
		t.Fatal(err)
	}
	bucket := client.DeclareBucket("TEST", jetstream.StreamConfig{Storage: jetstream.MemoryStorage})
	if err := client.OpenAll(t.Context()); err != nil {
		t.Fatal(err)
	}
	return client, bucket
}

func sequenceOf(msg Message) (*uint64, error) { return &msg.Sequence, nil }

func TestAWatcherReadsMoreThanAServerWillBuffer(t *testing.T) {
	t.Parallel()
	const messages, payload = 200, 16 << 10
	client, bucket := openBucket(t, &server.Options{MaxPayload: payload, MaxPending: 32 * payload})
	// The server may still count one pull as buffered when the next arrives, so two must fit.
	client.pullBytes = 15 * payload
	for i := range messages {
		if _, err := client.JS.Publish(t.Context(), fmt.Sprint(bucket.keyPrefix, i), make([]byte, payload)); err != nil {
			t.Fatal(err)
		}
	}

	read := 0
	watcher, err := Watch(t.Context(), bucket.Stream, Filter{}, sequenceOf)
	if err == nil {
		err = watcher.CatchUp(t.Context(), func(uint64) { read++ })
	}
	if err != nil || read != messages {
		t.Errorf("read %d of %d messages (%v)", read, messages, err)
	}
}

func TestASlowReaderLosesNoMessageInTheClient(t *testing.T) {
	t.Parallel()
	const messages = 3 * pullMessages
	client, bucket := openBucket(t, &server.Options{})
	for i := range messages {
		if _, err := client.JS.Publish(t.Context(), fmt.Sprint(bucket.keyPrefix, i), nil); err != nil {
			t.Fatal(err)
		}
	}
	before := client.Conn.Stats().InMsgs
	watcher, err := Watch(t.Context(), bucket.Stream, Filter{}, sequenceOf)
	if err != nil {
		t.Fatal(err)
	}
	read := 0
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	_ = watcher.Run(ended, func(uint64) { read++ })
	// The consumer's creation, a whole pull and the status that ends it arrive while nothing is read.
	testenv.Eventually(t, func() error {
		if arrived := client.Conn.Stats().InMsgs - before; arrived < pullMessages+2 {
			return fmt.Errorf("only %d messages have arrived", arrived)
		}
		return client.Conn.Flush()
	})
	err = watcher.CatchUp(t.Context(), func(uint64) { read++ })
	if dropped := client.Conn.LastError(); err != nil || read != messages || dropped != nil {
		t.Errorf("read %d of %d messages (%v), and the connection reports %v", read, messages, err, dropped)
	}
}
