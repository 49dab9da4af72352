package fleet_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/natsserver"
)

// The tests here play the part of health-stats, to say things that it seldom
// would. Its own tests run members against the real one.

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func evenWeights(nodes ...string) []byte { return weightsOf("app", "first", nodes...) }

// weightsOf returns the event of a store that names these nodes.
func weightsOf(serviceID, store string, nodes ...string) []byte {
	weights := events.Weights{ServiceID: serviceID, Store: store}
	for _, node := range nodes {
		weights.Nodes = append(weights.Nodes, events.NodeWeight{Upstream: node, Weight: 1 / float64(len(nodes))})
	}
	return must(events.Encode("/test", weights))
}

// storeQuietly puts an event in the weights bucket, and tells no subscriber.
func storeQuietly(conn *nats.Conn, serviceID string, event []byte) {
	ctx := context.Background()
	config := jetstream.KeyValueConfig{Bucket: events.WeightsBucket, Storage: jetstream.MemoryStorage}
	bucket := must(must(jetstream.New(conn)).CreateOrUpdateKeyValue(ctx, config))
	must(bucket.Put(ctx, events.Token(serviceID), event))
}

// startBallast runs a broker that knows a service of one node.
func startBallast(serviceID string) (natsURL string, stop func()) {
	node := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%s has %s", r.Host, r.URL.Path)
	}))
	dir := must(os.MkdirTemp("", "ballast-example"))
	server := must(natsserver.Start(natsserver.Config{Addr: "127.0.0.1:0", Dir: dir}, slog.New(slog.DiscardHandler)))
	conn := must(nats.Connect(server.URL()))
	defer conn.Close()
	storeQuietly(conn, serviceID, weightsOf(serviceID, "example", node.Listener.Addr().String()))
	return server.URL(), func() {
		node.Close()
		server.Stop()
		_ = os.RemoveAll(dir)
	}
}
