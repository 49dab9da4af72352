package grpcfleet_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net"
	"os"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/natsserver"
	"github.com/ballast-lb/ballast/pkg/balancer/grpcfleet"
)

func Example() {
	natsURL, stop := startOrders()
	defer stop()

	conn, err := nats.Connect(natsURL, nats.MaxReconnects(-1))
	if err != nil {
		log.Print(err)
		return
	}
	defer conn.Close()

	orders, err := grpcfleet.NewClient(conn, "ballast:///orders", grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		log.Print(err)
		return
	}
	defer orders.Close()

	// Any generated client will do.
	answer, err := healthpb.NewHealthClient(orders).Check(context.Background(), &healthpb.HealthCheckRequest{})
	fmt.Println(answer.GetStatus(), err)
	// Output: SERVING <nil>
}

// startOrders runs a gRPC server, and a broker that has it as the one node of the service "orders".
func startOrders() (natsURL string, stop func()) {
	listener, node := must(net.Listen("tcp", "127.0.0.1:0")), grpc.NewServer()
	healthpb.RegisterHealthServer(node, health.NewServer())
	go func() { _ = node.Serve(listener) }()

	dir := must(os.MkdirTemp("", "ballast-example"))
	broker := must(natsserver.Start(natsserver.Config{Addr: "127.0.0.1:0", Dir: dir}, slog.New(slog.DiscardHandler)))
	conn := must(nats.Connect(broker.URL()))
	defer conn.Close()
	weights := events.Weights{ServiceID: "orders", Store: "example", Nodes: []events.NodeWeight{{Upstream: listener.Addr().String(), Weight: 1}}}
	bucket := must(must(jetstream.New(conn)).CreateKeyValue(context.Background(), jetstream.KeyValueConfig{Bucket: events.WeightsBucket}))
	must(bucket.Put(context.Background(), "orders", must(events.Encode("/example", weights))))
	return broker.URL(), func() {
		node.Stop()
		broker.Stop()
		_ = os.RemoveAll(dir)
	}
}
