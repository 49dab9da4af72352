package builtin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/unixsock"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

const (
	socketSuffix = ".sock"
	// confirmTimeout is how long one change waits for an older process that hangs. Later changes do not wait for it.
	confirmTimeout = 5 * time.Second
)

var olderUnconfirmed = driver.Warning{
	Code: driver.WarnUnconfirmed,
	Text: "a process from before an upgrade has not confirmed the change, and may route by the earlier state on the connections that it still has",
}

// olderProcesses is the agent's earlier processes that still have connections. Each has a [follower].
type olderProcesses struct {
	mu        sync.Mutex
	processes map[*olderProcess]bool
	// number is that of the last update.
	number uint64
	// changed is closed, and replaced, whenever a process reports or ends.
	changed chan struct{}
}

type olderProcess struct {
	conn net.Conn
	// The lock of olderProcesses guards these two.
	last   report
	unsent []update
	wake   chan struct{}
}

func newOlderProcesses() *olderProcesses {
	return &olderProcesses{processes: map[*olderProcess]bool{}, changed: make(chan struct{})}
}

// find connects to each process with a socket in dir. The next update must have the whole table.
func (o *olderProcesses) find(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if !strings.HasSuffix(path, socketSuffix) {
			continue
		}
		conn, err := unixsock.Dial(path)
		if unixsock.NoListener(err) {
			_ = os.Remove(path) // The next agent tries again.
			continue
		} else if err != nil {
			return fmt.Errorf("cannot ask an older process for its open calls: %w", err)
		}
		p := &olderProcess{conn: conn, wake: make(chan struct{}, 1)}
		o.processes[p] = true
		go o.receive(p)
		go o.send(p)
	}
	return nil
}

// receive forgets the process once it has ended, in any way.
func (o *olderProcesses) receive(p *olderProcess) {
	defer p.conn.Close()
	for in, ended := json.NewDecoder(p.conn), false; !ended; {
		var r report
		ended = in.Decode(&r) != nil
		o.mu.Lock()
		if p.last = r; ended {
			delete(o.processes, p)
			close(p.wake)
		}
		close(o.changed)
		o.changed = make(chan struct{})
		o.mu.Unlock()
	}
}

func (o *olderProcesses) send(p *olderProcess) {
	out := json.NewEncoder(p.conn)
	for range p.wake {
		o.mu.Lock()
		unsent := p.unsent
		p.unsent = nil
		o.mu.Unlock()
		for _, u := range unsent {
			_ = out.Encode(u) // The read fails too.
		}
	}
}

// update returns true once every older process routes by the change.
func (o *olderProcesses) update(ctx context.Context, put []driver.Service, remove []string) (confirmed bool) {
	o.mu.Lock()
	o.number++
	number, lagging := o.number, map[*olderProcess]bool{}
	for p := range o.processes {
		lagging[p] = p.last.Number < number-1
		p.unsent = append(p.unsent, update{Number: number, Put: put, Remove: remove})
		select {
		case p.wake <- struct{}{}:
		default:
		}
	}
	o.mu.Unlock()
	if len(lagging) == 0 {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, confirmTimeout)
	defer cancel()
	hasIt := func(p *olderProcess) bool { return p.last.Number >= number }
	_ = o.await(ctx, func(p *olderProcess) bool { return lagging[p] || hasIt(p) }) // The next line gives the result.
	confirmed, _ = o.all(hasIt)
	return confirmed
}

// all reports whether every process passes a test, and returns a channel that is closed when that may have changed.
func (o *olderProcesses) all(passes func(*olderProcess) bool) (bool, <-chan struct{}) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for p := range o.processes {
		if !passes(p) {
			return false, o.changed
		}
	}
	return true, o.changed
}

func (o *olderProcesses) await(ctx context.Context, passes func(*olderProcess) bool) error {
	for {
		ok, changed := o.all(passes)
		if ok {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// drained returns a channel that is closed once own is, and no older process has a call to the address.
func (o *olderProcesses) drained(ctx context.Context, address string, own <-chan struct{}) <-chan struct{} {
	// An address that cannot be read was never served, and has no calls.
	address, _ = hostport.Canonical(address)
	o.mu.Lock()
	number := o.number
	o.mu.Unlock()
	isDrained := func(p *olderProcess) bool { return p.last.Number >= number && p.last.Calls[address] == 0 }
	if ok, _ := o.all(isDrained); ok {
		return own
	}
	done := make(chan struct{})
	go func() {
		if o.await(ctx, isDrained) != nil {
			return
		}
		select {
		case <-own:
			close(done)
		case <-ctx.Done():
		}
	}()
	return done
}

func (o *olderProcesses) openCalls(address string) (count int) {
	address, _ = hostport.Canonical(address)
	o.mu.Lock()
	defer o.mu.Unlock()
	for p := range o.processes {
		count += p.last.Calls[address]
	}
	return count
}

// awaitEnd returns nil once there is no older process with calls.
func (o *olderProcesses) awaitEnd(ctx context.Context) error {
	return o.await(ctx, func(*olderProcess) bool { return false })
}

// close leaves the processes to the next agent.
func (o *olderProcesses) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for p := range o.processes {
		_ = p.conn.Close()
	}
}
