package main

import "testing"

func TestALargerHeapGrowsByASmallerPart(t *testing.T) {
	for mebibytes, want := range map[uint64]int{0: 450, 32: 100, 64: 75, 128: 50, 256: 25, 4096: 25} {
		if got := gcPercent(mebibytes << 20); got != want {
			t.Errorf("%d MiB may grow by %d%%, want %d%%", mebibytes, got, want)
		}
	}
}
