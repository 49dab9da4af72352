package client_test

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/internal/platform/natsconn"
	"github.com/ballast-lb/ballast/internal/platform/natsserver"
	"github.com/ballast-lb/ballast/services/agent"
	"github.com/ballast-lb/ballast/services/ingest"
	"github.com/ballast-lb/ballast/services/worker"
)

var quiet = slog.New(slog.DiscardHandler)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// startBallast runs a whole Ballast with one load balancer, in the group "default".
func startBallast() (conn *nats.Conn, stop func()) {
	dir := must(os.MkdirTemp("", "ballast-example"))
	server := must(natsserver.Start(natsserver.Config{Addr: "127.0.0.1:0", Dir: filepath.Join(dir, "nats")}, quiet))
	var conns []*nats.Conn
	connect := func() *nats.Conn {
		conns = append(conns, must(natsconn.Dial(server.URL(), "example", quiet)))
		return conns[len(conns)-1]
	}
	in := must(ingest.New(ingest.Config{}, connect(), quiet))
	decider := must(worker.New(worker.Config{}, connect(), quiet))
	balancer := must(agent.New(agent.Config{DataDir: dir, ProxyAddr: "127.0.0.1:0"}, connect(), quiet))

	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for _, run := range []func(context.Context) error{in.Run, decider.Run, balancer.Run} {
		running.Go(func() { must(0, run(ctx)) })
	}
	for in.Ready() != nil || decider.Ready() != nil || balancer.Joined() != nil {
		time.Sleep(5 * time.Millisecond)
	}
	return connect(), func() {
		cancel()
		running.Wait()
		for _, conn := range conns {
			conn.Close()
		}
		server.Stop()
		_ = os.RemoveAll(dir)
	}
}
