package builtin

import (
	"context"
	"path/filepath"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/unixsock"
	"github.com/ballast-lb/ballast/internal/testenv"
)

func TestAnOlderProcessThatHangsHoldsUpDrainsAndNotChanges(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	// Like a paused process, this listener has connections and reads none.
	paused, err := unixsock.Listen(filepath.Join(dir, "paused"+socketSuffix))
	if err != nil {
		t.Fatal(err)
	}
	older := newOlderProcesses()
	defer older.close()
	if err := older.find(dir); err != nil {
		t.Fatal(err)
	}
	timedOut, cancel := context.WithCancel(t.Context())
	cancel()
	if older.update(timedOut, nil, nil) || older.update(t.Context(), nil, []string{"web"}) {
		t.Error("a change counts as confirmed")
	}
	own := make(chan struct{})
	close(own)
	drained := older.drained(t.Context(), "10.0.0.1:80", own)
	if drained == own {
		t.Error("the drain does not wait")
	}

	_ = paused.Close()
	select {
	case <-drained:
	case <-time.After(testenv.Patience):
		t.Error("the drain waits for a process that has ended")
	}
}
