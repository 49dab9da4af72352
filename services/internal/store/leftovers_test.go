package store

import (
	"context"
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

type leftoverFixture struct {
	*Store
	t      *testing.T
	writer *StateWriter
}

func newLeftoverFixture(t *testing.T) leftoverFixture {
	t.Parallel()
	s, err := Open(t.Context(), Options{Conn: natstest.Start(t).Connect(), Service: "test", Log: testenv.Log(t)})
	f := leftoverFixture{Store: s, t: t}
	f.check(err)
	f.writer, _, err = s.State.OpenWriter(t.Context())
	f.check(err)
	return f
}

func (f leftoverFixture) check(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f leftoverFixture) commit(id string, state *events.Desired) {
	f.t.Helper()
	f.check(f.writer.Commit(f.t.Context(), record.Commit{Services: []record.Service{{ID: id, Generation: 1, State: state}}}))
}

func TestErasingSparesAServiceThatWasMadeAgain(t *testing.T) {
	f := newLeftoverFixture(t)
	f.commit("gone", nil)
	f.commit("again", nil)
	leftovers := f.writer.OlderThan(time.Now())
	f.commit("again", &events.Desired{})
	f.check(f.writer.SaveExpiry(t.Context(), record.Expiry{Below: 3}))
	f.check(f.writer.Erase(t.Context(), leftovers))
	if services, err := f.State.Services(t.Context()); len(services) != 1 || services["again"].State == nil {
		t.Errorf("the store has %+v, %v", services, err)
	}
	// The writer must know that the key is absent.
	f.commit("gone", &events.Desired{})
}

func TestAWatcherThatMissedAnExpiredDeletionFails(t *testing.T) {
	f := newLeftoverFixture(t)
	watcher, err := f.State.WatchServices(t.Context())
	f.check(err)
	// A watcher that is not being read takes one pull of messages, and these are more than that.
	var earlier record.Commit
	for i := range 600 {
		earlier.Services = append(earlier.Services, record.Service{ID: strconv.Itoa(i), Generation: 1, State: &events.Desired{}})
	}
	f.check(f.writer.Commit(t.Context(), earlier))
	f.commit("gone", nil)
	gone := f.writer.OlderThan(time.Now())
	f.check(f.writer.SaveExpiry(t.Context(), record.Expiry{Below: gone[0].Sequence + 1}))
	f.check(f.writer.Erase(t.Context(), gone))

	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	if err := watcher.Run(ctx, func(ServiceEntry) {}); !errors.Is(err, errMissedDeletion) {
		t.Errorf("got %v", err)
	}
}

func TestDeletedAliasesAreErased(t *testing.T) {
	f := newLeftoverFixture(t)
	f.check(f.Config.SaveAlias(t.Context(), record.Alias{Name: "kept"}))
	f.check(f.Config.DeleteAlias(t.Context(), "gone"))
	f.check(f.Config.EraseDeletedAliases(t.Context(), time.Now().Add(time.Minute)))
	var keys []string
	f.check(jskv.Scan(t.Context(), f.Config.bucket.Stream, jskv.Filter{}, raw, func(msg jskv.Message) { keys = append(keys, msg.Key) }))
	if len(keys) != 1 || keys[0] != aliasKeys+jskv.Hash("kept") {
		t.Errorf("the bucket has %v", keys)
	}
}
