package agent

import (
	"testing"
	"time"
)

func TestLagCountsFromTheOldestChangeThatIsStillUnserved(t *testing.T) {
	l := newLag()
	at := func(second int64) time.Time { return time.Unix(second, 0) }
	expect := func(when string, second int64, wantBehind int, wantAge time.Duration) {
		t.Helper()
		if behind, age := l.measure(at(second)); behind != wantBehind || age != wantAge {
			t.Errorf("%s: %d behind by %v, want %d by %v", when, behind, age, wantBehind, wantAge)
		}
	}

	l.enqueued(at(1), "busy")
	l.dequeued("busy")
	l.update(at(2), []string{"busy", "refused"})
	l.enqueued(at(3), "busy")
	l.enqueued(at(4), "busy")
	expect("during an apply", 5, 2, 4*time.Second)

	l.update(at(5), []string{"refused"})
	expect("after it", 6, 2, 4*time.Second)
	l.update(at(6), nil)
	expect("with only the later commands left", 6, 1, 3*time.Second)

	l.dequeued("busy")
	l.update(at(7), nil)
	expect("once they are served", 8, 0, 0)
}
