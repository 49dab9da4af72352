package jskv

import (
	"fmt"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/internal/testenv"
)

func TestAWatcherReadsMoreThanAServerWillBuffer(t *testing.T) {
	t.Parallel()
	const messages, payload = 200, 16 << 10
	small, err := server.NewServer(&server.Options{
		DontListen: true, JetStream: true, StoreDir: t.TempDir(), NoSigs: true, MaxPayload: payload, MaxPending: 32 * payload,
	})
	if err != nil {
		t.Fatal(err)
	}
	small.Start()
	t.Cleanup(func() { small.Shutdown(); small.WaitForShutdown() })
	small.ReadyForConnections(testenv.Patience)
	conn, err := nats.Connect("", nats.InProcessServer(small), nats.NoReconnect())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	client, err := NewClient(conn, "/test", "", 1, testenv.Log(t))
	if err != nil {
		t.Fatal(err)
	}
	bucket := client.DeclareBucket("TEST", jetstream.StreamConfig{Storage: jetstream.MemoryStorage})
	if err := client.OpenAll(t.Context()); err != nil {
		t.Fatal(err)
	}
	// The server may still count one pull as buffered when the next arrives, so two must fit.
	client.pullBytes = 15 * payload
	for i := range messages {
		if _, err := client.JS.Publish(t.Context(), fmt.Sprint(bucket.keyPrefix, i), make([]byte, payload)); err != nil {
			t.Fatal(err)
		}
	}

	read := 0
	watcher, err := Watch(t.Context(), bucket.Stream, Filter{}, func(msg Message) (*uint64, error) { return &msg.Sequence, nil })
	if err == nil {
		err = watcher.CatchUp(t.Context(), func(uint64) { read++ })
	}
	if err != nil || read != messages {
		t.Errorf("read %d of %d messages (%v)", read, messages, err)
	}
}
