package natsserver_test

import (
	"errors"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/internal/platform/natsserver"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
)

func TestThreeBrokersReplicateAStream(t *testing.T) {
	t.Parallel()
	js, _ := jetstream.New(natstest.StartCluster(t).Connect())
	testenv.Eventually(t, func() error {
		_, err := js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "kept", Replicas: 3})
		return err
	})
}

func TestABrokerWithoutItsPeersIsNotReady(t *testing.T) {
	t.Parallel()
	routes := []string{testenv.FreeAddr(t), testenv.FreeAddr(t), testenv.FreeAddr(t)}
	start := func(addr string) *natsserver.Server {
		b, err := natsserver.Start(natsserver.Config{
			Addr: testenv.FreeAddr(t), Advertise: natsserver.Unadvertised, Dir: t.TempDir(), Name: addr,
			Cluster: natsserver.Cluster{Addr: addr, Routes: routes, Advertise: natsserver.Unadvertised},
		}, testenv.Log(t))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(b.Stop)
		return b
	}
	first := start(routes[0])
	if first.Ready() == nil {
		t.Error("one broker of three is ready")
	}
	second, third := start(routes[1]), start(routes[2])
	for _, b := range []*natsserver.Server{first, second, third} {
		testenv.Eventually(t, b.Ready)
	}
	second.Stop()
	third.Stop()
	testenv.Eventually(t, func() error {
		if first.Ready() == nil {
			return errors.New("the last broker of three is ready")
		}
		return nil
	})
}
