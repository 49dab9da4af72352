package measure

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/bench/internal/rig"
	"github.com/ballast-lb/ballast/internal/platform/natsserver"
)

// floor makes a request's three synced writes and nothing else: no HTTP, no JSON, no reader and no agent.
type floor struct {
	requests, state jetstream.KeyValue
	made            atomic.Int64
	revisions       [throughputServices]uint64
}

// floorOnOne has its broker in the same process, as `ballast serve` does.
func floorOnOne(ctx context.Context, lab *rig.Lab) (*floor, error) {
	dir, err := lab.Folder()
	if err != nil {
		return nil, err
	}
	b, err := natsserver.Start(natsserver.Config{Addr: "127.0.0.1:0", Dir: dir}, slog.New(slog.DiscardHandler))
	if err != nil {
		return nil, err
	}
	lab.Defer(b.Stop)
	return newFloor(ctx, lab, 1, "", b.InProcess()...)
}

func floorOnThree(ctx context.Context, lab *rig.Lab) (*floor, error) {
	brokers, urls, err := lab.Cluster(ctx)
	if err != nil {
		return nil, err
	}
	return newFloor(ctx, lab, len(brokers), urls)
}

func newFloor(ctx context.Context, lab *rig.Lab, replicas int, urls string, options ...nats.Option) (*floor, error) {
	conn, err := nats.Connect(urls, options...)
	if err != nil {
		return nil, err
	}
	lab.Defer(conn.Close)
	js, err := jetstream.New(conn)
	if err != nil {
		return nil, err
	}
	f := &floor{}
	// A new cluster needs a moment to count its servers.
	return f, rig.Await(ctx, 100*time.Millisecond, func() (err error) {
		if f.requests, err = js.CreateKeyValue(ctx, jetstream.KeyValueConfig{Bucket: "requests", Replicas: replicas}); err == nil {
			f.state, err = js.CreateKeyValue(ctx, jetstream.KeyValueConfig{Bucket: "state", Replicas: replicas})
		}
		return err
	})
}

// floorValue is about as large as what Ballast stores in each write.
var floorValue = make([]byte, 700)

func (f *floor) request(ctx context.Context, client, turn int) (err error) {
	id, service := f.made.Add(1), serviceOf(client, turn)
	if _, err = f.requests.Create(ctx, fmt.Sprint("request.", id), floorValue); err != nil {
		return err
	}
	if f.revisions[service], err = f.state.Update(ctx, fmt.Sprint("service.", service), floorValue, f.revisions[service]); err != nil {
		return err
	}
	_, err = f.requests.Create(ctx, fmt.Sprint("result.", id), floorValue)
	return err
}
