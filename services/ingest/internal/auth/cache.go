package auth

import (
	"sync"

	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

type keyEntry = jskv.Entry[record.Key]

// keyCache holds the stored keys, for when the store does not answer. It is safe for concurrent use.
type keyCache struct {
	mu sync.Mutex
	// source is the session's store. Sequences from another cannot be compared, since it may have been restored.
	source *store.Store
	byHash map[string]keyEntry
}

func (c *keyCache) replace(source *store.Store, byHash map[string]keyEntry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.source, c.byHash = source, byHash
}

// merge keeps and returns the newer of a key that was read and the cached one. A slow read can end after a later change has come.
func (c *keyCache) merge(source *store.Store, read keyEntry) record.Key {
	c.mu.Lock()
	defer c.mu.Unlock()
	if cached, known := c.byHash[read.Value.Hash]; known && (source != c.source || cached.Sequence > read.Sequence) {
		return cached.Value
	}
	if source == c.source {
		c.byHash[read.Value.Hash] = read
	}
	return read.Value
}

func (c *keyCache) get(hash string) (record.Key, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	entry, ok := c.byHash[hash]
	return entry.Value, ok
}
