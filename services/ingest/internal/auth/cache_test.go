package auth

import (
	"testing"

	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

func TestTheNewerReadOfAKeyWins(t *testing.T) {
	at := func(sequence uint64, revoked bool) keyEntry {
		return keyEntry{Value: record.Key{Hash: "h", Revoked: revoked}, Sequence: sequence}
	}
	var cache keyCache
	first, restored := &store.Store{}, &store.Store{}
	expect := func(name string, source *store.Store, read keyEntry, revoked bool) {
		t.Helper()
		answer := cache.merge(source, read)
		if cached, _ := cache.get("h"); answer.Revoked != revoked || cached.Revoked != revoked {
			t.Errorf("after %s, the answer is %+v and the cache has %+v", name, answer, cached)
		}
	}
	cache.replace(first, map[string]keyEntry{})
	expect("the first read", first, at(5, false), false)
	expect("the revocation", first, at(6, true), true)
	expect("a read from before it", first, at(5, false), true)

	cache.replace(restored, map[string]keyEntry{"h": at(1, false)})
	expect("a revocation in a restored store", restored, at(2, true), true)
	expect("a late read from the earlier store", first, at(5, false), true)
}
