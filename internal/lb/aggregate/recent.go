package aggregate

import "time"

// maxRecent bounds the entries of one generation. In a flood, an entry is
// remembered only until this many more have come.
const maxRecent = 1 << 15

// recent is a map that forgets, by dropping the older of two generations.
type recent[V struct{} | time.Duration] struct {
	young, old map[uint64]V
	rotated    time.Duration
}

func (r *recent[V]) get(key uint64) (V, bool) {
	if value, ok := r.young[key]; ok {
		return value, true
	}
	value, ok := r.old[key]
	return value, ok
}

func (r *recent[V]) put(key uint64, value V) {
	if len(r.young) == maxRecent {
		r.young, r.old = nil, r.young
	}
	if r.young == nil {
		r.young = make(map[uint64]V)
	}
	r.young[key] = value
}

// expire keeps each entry for at least the lifetime, and at most twice that.
func (r *recent[V]) expire(now, lifetime time.Duration) {
	if now-r.rotated > lifetime {
		r.young, r.old, r.rotated = nil, r.young, now
	}
}
