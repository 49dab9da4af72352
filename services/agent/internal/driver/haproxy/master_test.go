package haproxy

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
)

// The replies here were written down from the versions that they name, with shorter process ids and columns.

func showProc(version, reloads, workers string) string {
	return fmt.Sprintf("#<PID> <type> <reloads> <uptime> <version> \n7 master %s 0d00h00m06s %s\n# workers\n%s\n",
		reloads, version, strings.ReplaceAll(workers, ";", " 0d00h00m02s "+version+"\n"))
}

const (
	servingInfo  = "Name: HAProxy\nCurrConns: 0\nStopping: 0\n\n"
	stoppingInfo = "Name: HAProxy\nCurrConns: 1\nStopping: 1\n\n"
)

var (
	before34  = showProc("3.4.0-64a335366", "1 [failed: 0]", "20 worker 0;# old workers\n10 worker 1;")
	loading34 = showProc("3.4.0-64a335366", "2 [failed: 0]", "30 worker 0;# old workers\n20 worker 1;10 worker 2;")
	failed34  = showProc("3.4.0-64a335366", "2 [failed: 1]", "# old workers\n20 worker 1;10 worker 2;")
	failed32  = showProc("3.2.0-e134140d2", "2 [failed: 1]", "# old workers\n10 worker 2;20 worker 1;")
	// unsplit32 follows a file with an unmatched quote.
	unsplit32 = showProc("3.2.0-e134140d2", "2 [failed: 0]", "# old workers\n10 worker 2;20 worker 1;")
	failed30  = showProc("3.0.0-5590ada47", "2 [failed: 1]", "20 worker 1;# old workers\n10 worker 2;# programs\n")
)

// script holds the replies to each command, in order. The last one repeats.
type script map[string][]string

// scriptedMaster answers any command that the script lacks as 3.2 and 3.4 do one for an unknown worker: with one
// line, and no end of the connection.
func scriptedMaster(t *testing.T, replies script) master {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "unix", filepath.Join(t.TempDir(), "s"))
	if err != nil {
		t.Fatal(err)
	}
	var serving sync.WaitGroup
	serving.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			replies.answer(conn)
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		serving.Wait()
	})
	return master{listener.Addr().String()}
}

func (s script) answer(conn net.Conn) {
	defer conn.Close()
	line, _ := bufio.NewReader(conn).ReadString('\n')
	command := strings.TrimSuffix(line, "; quit\n")
	if len(s[command]) == 0 {
		_, _ = fmt.Fprintf(conn, "Can't find the target PID matching the prefix '%s'\n", workerPrefix.FindString(command))
		_, _ = io.Copy(io.Discard, conn)
		return
	}
	_, _ = io.WriteString(conn, s[command][0])
	if len(s[command]) > 1 {
		s[command] = s[command][1:]
	}
}

func TestAnUnknownWorkerIsNotWaitedFor(t *testing.T) {
	t.Parallel()
	m := scriptedMaster(t, script{})
	if _, err := m.info(t.Context(), 30); !errors.Is(err, errUnknownWorker) {
		t.Errorf("a query gave %v", err)
	}
	if _, err := m.send(t.Context(), 30, []string{"disable server app/a"}); !errors.Is(err, errUnknownWorker) {
		t.Errorf("a command gave %v", err)
	}
}

func TestEachVersionsFailedReloadLeavesTheServingWorker(t *testing.T) {
	t.Parallel()
	for reply, series := range map[string]version{failed30: {3, 0}, failed32: {3, 2}, unsplit32: {3, 2}, failed34: {3, 4}} {
		m := scriptedMaster(t, script{"show proc": {before34, loading34, reply}, "@!20 show info": {servingInfo}})
		if err := m.awaitReload(t.Context(), testenv.Log(t), processes{reloads: 1, current: 20}, testenv.Patience, keepWaiting); !errors.Is(err, errNotLoaded) {
			t.Errorf("the reload gave %v after %s", err, reply)
		}
		want := processes{version: series, reloads: 2, failed: true, current: 20, old: []int{10}, presumed: series.atLeast(version{3, 1})}
		if got, err := m.processes(t.Context()); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v from %s", got, err, reply)
		}
	}
}

func TestAWorkerThatIsStillLoadingIsNotTheCurrentOne(t *testing.T) {
	t.Parallel()
	m := scriptedMaster(t, script{"show proc": {loading34, loading34, failed34}, "@!20 show info": {servingInfo}})
	if got, err := m.awaitProcesses(t.Context(), testenv.Patience, keepWaiting); err != nil || got.current != 20 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestAWorkerThatIsStoppingIsNotTheCurrentOne(t *testing.T) {
	t.Parallel()
	m := scriptedMaster(t, script{"show proc": {failed34}, "@!20 show info": {stoppingInfo}})
	if got, err := m.awaitProcesses(t.Context(), testenv.Patience, keepWaiting); !errors.Is(err, errNoneServes) {
		t.Errorf("got %+v, %v", got, err)
	}
}
