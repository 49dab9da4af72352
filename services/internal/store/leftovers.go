package store

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// Leftover is an entry of the state bucket that holds no state: a released lock, or the record of a service that does not exist.
type Leftover struct {
	// ServiceID is empty for a lock.
	ServiceID    string
	FormerGroups []string
	Sequence     uint64

	key     string
	written time.Time
}

// stored records a key's latest write. It needs the lock.
func (w *StateWriter) stored(write write, sequence uint64, at time.Time) {
	w.forget(write.key)
	w.revisions[write.key] = sequence
	leftover := Leftover{Sequence: sequence, key: write.key, written: at}
	switch service := write.service; {
	case write.deletes:
		w.retained[write.key] = leftover
	case service == nil || service.State != nil:
	case service.Blank():
		leftover.ServiceID = service.ID
		w.blank[write.key] = leftover
	default:
		leftover.ServiceID, leftover.FormerGroups = service.ID, service.FormerGroups
		w.retained[write.key] = leftover
	}
}

func (w *StateWriter) forget(key string) {
	delete(w.revisions, key)
	delete(w.blank, key)
	delete(w.retained, key)
}

// Blank returns the records for which [record.Service.Blank] holds.
func (w *StateWriter) Blank() []Leftover {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Collect(maps.Values(w.blank))
}

// OlderThan returns the other leftovers that were written before a time, oldest first.
func (w *StateWriter) OlderThan(at time.Time) (old []Leftover) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, leftover := range w.retained {
		if leftover.written.Before(at) {
			old = append(old, leftover)
		}
	}
	slices.SortFunc(old, func(a, b Leftover) int { return cmp.Compare(a.Sequence, b.Sequence) })
	return old
}

// Unchanged reports whether a leftover is still its key's latest write.
func (w *StateWriter) Unchanged(leftover Leftover) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.revisions[leftover.key] == leftover.Sequence
}

// Expiry returns the stored expiry, which is zero at first.
func (w *StateWriter) Expiry() record.Expiry {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.expiry
}

// SaveExpiry must come before each [StateWriter.Erase], even with no change: it fails for a
// worker that has been replaced, and keeps the bucket's last message from being erased.
// It fails as [StateWriter.Commit] does, and may not run twice at the same time.
func (w *StateWriter) SaveExpiry(ctx context.Context, expiry record.Expiry) error {
	w.mu.Lock()
	revision := w.revisions[expiryKey]
	w.mu.Unlock()
	revision, err := w.bucket.CompareAndSet(ctx, expiryKey, revision, expiry)
	if err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.revisions[expiryKey], w.expiry = revision, expiry
	return nil
}

// Erase removes leftovers, except those whose keys have been written since. It fails as [StateWriter.Commit] does.
func (w *StateWriter) Erase(ctx context.Context, leftovers []Leftover) error {
	err := jskv.EraseEach(ctx, leftovers, w.erase)
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(leftovers) > len(w.revisions) {
		w.revisions, w.blank, w.retained = lists.Shrunk(w.revisions), lists.Shrunk(w.blank), lists.Shrunk(w.retained)
	}
	return err
}

func (w *StateWriter) erase(ctx context.Context, leftover Leftover) error {
	w.mu.Lock()
	if w.busy[leftover.key] || w.revisions[leftover.key] != leftover.Sequence {
		w.mu.Unlock()
		return nil
	}
	w.busy[leftover.key] = true
	w.mu.Unlock()

	err := w.bucket.Erase(ctx, leftover.key, leftover.Sequence)

	w.mu.Lock()
	defer w.mu.Unlock()
	w.release(leftover.key)
	if err == nil {
		w.forget(leftover.key)
	}
	return err
}
