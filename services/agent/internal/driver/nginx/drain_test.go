package nginx

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

func TestDrainWaitsForASilentClientOfAPortThatWasClosed(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	old, ownPort := backend.Start(t, "old"), testenv.FreeAddr(t)
	r.Start(withSnippet(service("app", "/app", old), serverSnippetOption, "listen "+ownPort+";", "client_header_timeout 1h;"))
	silent, err := net.Dial("tcp", ownPort)
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	// Connections are accepted in order.
	backend.Expect(t, "http://"+ownPort+"/other", "404")

	r.Put(service("app", "/app"))
	drained := r.Drained(old)
	r.ExpectPending(drained, "the drain of a node that an old worker may yet call")
	fmt.Fprint(silent, "GET /app HTTP/1.0\r\n\r\n")
	response, err := http.ReadResponse(bufio.NewReader(silent), nil)
	if err != nil {
		t.Fatal(err)
	}
	_, _ = response.Body.Close(), silent.Close()
	if old.Calls() != 1 {
		t.Errorf("the old worker sent %d calls to the removed node, want 1", old.Calls())
	}
	r.Await(drained, "the drain")
}

func TestNothingHasDrainedUntilTheOldWorkersAreKnown(t *testing.T) {
	t.Parallel()
	d := newDrains(testenv.Log(t))
	if d.drained("127.0.0.1:1") || !d.needsUpdate() {
		t.Error("an address has drained before nginx's workers were listed")
	}
	d.markLoaded(nil)
	if !d.drained("127.0.0.1:1") {
		t.Error("an address has not drained, with no old worker")
	}
}

func TestSocketThatTheKernelSkipsEndsNoDrain(t *testing.T) {
	for skips, wantReached := range map[int]bool{maxSearches - 1: true, maxSearches: false} {
		worker, open := &workerConns{}, map[uint64]bool{1: true}
		reachedWith := func(table map[uint64]socket) bool {
			if err := worker.identify(open, func(int) (map[uint64]socket, error) { return table, nil }); err != nil {
				t.Fatal(err)
			}
			return target{}.reachedBy(worker.list(open, time.Now()))
		}
		for i := 1; i <= skips; i++ {
			if got := reachedWith(map[uint64]socket{}); got != (i < maxSearches) {
				t.Errorf("after %d readings with no entry, the worker may call the node = %v", i, got)
			}
		}
		if got := reachedWith(map[uint64]socket{1: {accepted: true}}); got != wantReached {
			t.Errorf("with a client that was skipped %d times, the worker may call the node = %v", skips, got)
		}
	}
}
