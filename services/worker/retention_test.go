package worker

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

const day = 24 * time.Hour

// retentionFixture is a store whose requests are named for their service's letter and a number.
type retentionFixture struct {
	*store.Store
	t         testing.TB
	retention *retention
	ids       []string
}

func newRetentionFixture(t testing.TB) *retentionFixture {
	s, err := store.Open(t.Context(), store.Options{Conn: natstest.Start(t).Connect(), Service: "test", Log: testenv.Log(t)})
	a := &retentionFixture{Store: s, t: t, retention: &retention{store: s, keepFor: 30 * day, perService: 2}}
	a.check(err)
	return a
}

func (a *retentionFixture) check(err error) {
	a.t.Helper()
	if err != nil {
		a.t.Fatal(err)
	}
}

func (a *retentionFixture) post(id string) record.Request {
	stored, _, err := a.Requests.Enqueue(a.t.Context(), record.Request{ID: id, ServiceID: id[:1], Body: &lbr.Request{}})
	a.check(err)
	a.ids = append(a.ids, id)
	return stored
}

func (a *retentionFixture) finish(id string) {
	stored, err := a.Requests.Finish(id[:1], record.Respond(id, lbr.PhaseCompleted, "", nil))
	a.check(err)
	a.check(stored(a.t.Context()))
}

func (a *retentionFixture) run(ids ...string) {
	for _, id := range ids {
		a.post(id)
		a.finish(id)
	}
}

func (a *retentionFixture) resumeAt(request record.Request) {
	a.check(a.Requests.SaveCheckpoint(a.t.Context(), record.Checkpoint{Resume: request.Sequence}))
}

// expect sweeps as if this much time had passed, and checks which requests are left.
func (a *retentionFixture) expect(after time.Duration, want string) {
	a.t.Helper()
	a.check(a.retention.sweep(a.t.Context(), time.Now().Add(after)))
	var left []string
	for _, id := range a.ids {
		if _, err := a.Requests.Get(a.t.Context(), id); !errors.Is(err, jskv.ErrNotFound) {
			left = append(left, id)
		}
	}
	if got := strings.Join(left, " "); got != want {
		a.t.Errorf("after %v, %q are left; want %q", after, got, want)
	}
}

func TestRetentionRemovesTheOldestAndNeverTheUnfinished(t *testing.T) {
	t.Parallel()
	a := newRetentionFixture(t)
	a.run("a1", "b1", "a2", "a3", "a4")
	a.resumeAt(a.post("c1"))
	a.run("a5")
	a.expect(0, "a1 b1 a2 a3 a4 c1 a5")
	a.expect(day-time.Minute, "a1 b1 a2 a3 a4 c1 a5")
	a.expect(day+time.Minute, "b1 a4 c1 a5")
	if results, err := a.History.Results(t.Context(), "a", 10); len(results) != 2 {
		t.Errorf("the results are %v, %v", results, err)
	}
	a.expect(31*day, "c1 a5")

	// An old request that has only just ended can still be polled.
	a.finish("c1")
	a.resumeAt(a.post("d1"))
	a.expect(31*day, "c1 a5 d1")
	a.expect(31*day, "d1")
}

func TestAReusedIDInheritsNoResult(t *testing.T) {
	t.Parallel()
	a := newRetentionFixture(t)
	first := a.post("a1")
	a.check(a.Requests.Cancel(t.Context(), "a1"))
	a.finish("a1")
	a.check(a.History.DeleteBefore(t.Context(), first.Sequence+1))
	second := a.post("a1")
	canceled, _ := a.Requests.Canceled(t.Context(), second)
	if _, err := a.Requests.Result(t.Context(), second); canceled || !errors.Is(err, jskv.ErrNotFound) {
		t.Errorf("canceled is %v, and the result gave %v", canceled, err)
	}
}

// A poll reads a request and then its result, and a sweep can come between the two.
func TestARequestThatExpiresWhileItIsReadDoesNotLookUnfinished(t *testing.T) {
	t.Parallel()
	a := newRetentionFixture(t)
	read := a.post("a1")
	expect := func(when string, want error) {
		t.Helper()
		if _, err := a.Requests.Result(t.Context(), read); !errors.Is(err, want) {
			t.Errorf("%s, its result gave %v; want %v", when, err, want)
		}
	}
	expect("before it ended", jskv.ErrNotFound)
	a.finish("a1")
	expect("once it had ended", nil)
	a.check(a.History.DeleteBefore(t.Context(), a.post("b1").Sequence))
	expect("once it had expired", store.ErrExpired)
	a.post("a1")
	expect("once its id was used again", store.ErrExpired)
}

func TestHistoryIsTheNewestResults(t *testing.T) {
	t.Parallel()
	a := newRetentionFixture(t)
	for i := range 60 {
		a.finish(fmt.Sprint("a", i))
		a.finish(fmt.Sprint("b", i))
	}
	for _, most := range []int{1, 7, 30, 60, 100} {
		results, err := a.History.Results(t.Context(), "a", most)
		if want := min(most, 60); err != nil || len(results) != want || results[0].RequestID != "a59" || results[want-1].RequestID != fmt.Sprint("a", 60-want) {
			t.Errorf("the newest %d are %v, %v", most, results, err)
		}
	}
}

// The cost of reading history and the queue should not grow with what they leave out.
func BenchmarkReadsBesideHistory(b *testing.B) {
	for _, size := range []int{2_000, 50_000} {
		a := newRetentionFixture(b)
		for i := range size {
			a.finish(fmt.Sprint("a", i))
		}
		a.resumeAt(a.post("b1"))
		b.Run(fmt.Sprint("history/", size), func(b *testing.B) {
			for b.Loop() {
				_, err := a.History.Results(b.Context(), "a", 1000)
				a.check(err)
			}
		})
		b.Run(fmt.Sprint("queue/", size), func(b *testing.B) {
			for b.Loop() {
				_, err := a.Requests.Unfinished(b.Context())
				a.check(err)
			}
		})
	}
}
