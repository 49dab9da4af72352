package weightsync

import (
	"testing"
	"time"
)

func TestWeightsAgeOnlyWhileTheServiceIsCalled(t *testing.T) {
	f := newFreshness()
	at := func(second int64) time.Time { return time.Unix(second, 0) }
	expect := func(when string, second int64, want time.Duration) {
		t.Helper()
		if got := f.oldest(at(second)); got != want {
			t.Errorf("%s: the age is %v, want %v", when, got, want)
		}
	}

	f.updated(at(0), "idle")
	f.called(at(1), "app")
	f.called(at(4), "app")
	expect("before any weights", 4, 3*time.Second)
	f.updated(at(5), "app")
	expect("just after weights", 5, 0)
	f.called(at(7), "app")
	expect("once calls have ceased", 12, 2*time.Second)
	expect("long after", 18, 0)
	if len(f.inUse) > 0 {
		t.Errorf("idle services are still held: %v", f.inUse)
	}
}
