package dashboard

import (
	"context"
	"errors"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/store"
)

func TestACacheWatchesOnlyWhileItIsRead(t *testing.T) {
	s, err := store.Open(t.Context(), store.Options{Conn: natstest.Start(t).Connect(), Service: "test", Log: testenv.Log(t)})
	if err != nil {
		t.Fatal(err)
	}
	feeds, errAway := make(chan context.Context, 10), errors.New("away")
	fault := errAway
	m := newCache(t.Context(), newCatalog, func(ctx context.Context) (*jskv.Watcher[store.ServiceEntry], error) {
		if err := fault; err != nil {
			fault = nil
			return nil, err
		}
		feeds <- ctx
		return s.State.WatchServices(ctx)
	})
	read := func() error { return m.read(t.Context(), func(*catalog) {}) }
	if err := read(); !errors.Is(err, errAway) {
		t.Fatalf("the first read gave %v", err)
	}
	testenv.Eventually(t, read)
	if err := read(); err != nil || len(feeds) != 1 {
		t.Fatalf("two reads opened %d feeds (%v)", len(feeds), err)
	}

	m.current.expiry.Reset(0)
	<-(<-feeds).Done()
	if err := read(); err != nil || len(feeds) != 1 {
		t.Fatalf("a read after the expiry opened %d feeds (%v)", len(feeds), err)
	}
}
