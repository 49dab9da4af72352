package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// tuneGC lets the heap grow by half, plus 16 MiB, between collections, unless
// GOGC is set. Go's default of doubling costs a small heap time, and a large one memory.
func tuneGC() {
	if os.Getenv("GOGC") != "" {
		return
	}
	// The runtime treats a smaller heap as having the size smallest.
	const slack, smallest = 16 << 20, 4 << 20
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(50 + int(100*slack/max(live[0].Value.Uint64(), smallest)))
	// This object is unreachable, so the cleanup runs after the next collection.
	runtime.AddCleanup(new(*int), func(struct{}) { tuneGC() }, struct{}{})
}
