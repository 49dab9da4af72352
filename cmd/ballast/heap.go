package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// paceCollector lets the heap grow by half, plus 16 MiB, between collections, unless
// GOGC is set. Go's default of doubling costs a small heap time, and a large one memory.
func paceCollector() {
	if os.Getenv("GOGC") != "" {
		return
	}
	// The runtime takes any heap for at least smallest.
	const slack, smallest = 16 << 20, 4 << 20
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(50 + int(100*slack/max(live[0].Value.Uint64(), smallest)))
	// The next collection finds this object dead.
	runtime.AddCleanup(new(*int), func(struct{}) { paceCollector() }, struct{}{})
}
