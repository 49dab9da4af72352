package builtin

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/unixsock"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// reportEvery is how soon the current process hears that a call to a removed address has ended.
const reportEvery = 20 * time.Millisecond

// update and report pass between processes of different releases, so their fields are only ever added.
//
// An update is a change to the table. The first on a connection has the whole table.
type update struct {
	Number uint64           `json:"number"`
	Put    []driver.Service `json:"put,omitempty"`
	Remove []string         `json:"remove,omitempty"`
}

// A report says which update the table has, and how many calls are open to each address that has not drained.
type report struct {
	Number uint64         `json:"number"`
	Calls  map[string]int `json:"calls,omitempty"`
}

// follower keeps the table of a replaced process equal to that of the current one. So whatever call the process still
// routes, from a kept connection, a wait or a retry, goes where the current one would send it.
type follower struct {
	dir   string
	table *table
	log   *slog.Logger

	mu       sync.Mutex
	path     string
	listener net.Listener
	conn     net.Conn
	// applying lets the updates of an earlier connection end before those of the next begin.
	applying sync.Mutex
}

// listen makes the socket by which later agents find this process.
func (f *follower) listen() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, err := os.Stat(f.path); err == nil {
		return nil
	}
	path := filepath.Join(f.dir, rand.Text()[:12]+socketSuffix)
	listener, err := unixsock.Listen(path)
	if err != nil {
		return fmt.Errorf("cannot make the socket that reports open calls to the next agent: %w", err)
	}
	if f.listener != nil {
		_ = f.listener.Close()
	}
	f.path, f.listener = path, listener
	go f.accept(listener)
	return nil
}

func (f *follower) accept(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(reportEvery)
			continue
		}
		f.replaceConn(conn)
		f.applying.Lock()
		go func() {
			defer f.applying.Unlock()
			f.follow(conn)
		}()
	}
}

// replaceConn drops the previous agent, since only one holds the folder at a time.
func (f *follower) replaceConn(conn net.Conn) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.conn != nil {
		_ = f.conn.Close()
	}
	if f.conn = conn; conn != nil && f.listener == nil {
		_ = conn.Close()
	}
}

func (f *follower) follow(conn net.Conn) {
	updates := make(chan update)
	go func() {
		defer close(updates)
		for in := json.NewDecoder(conn); ; {
			var u update
			if in.Decode(&u) != nil {
				return
			}
			updates <- u
		}
	}()
	var last report
	for out := json.NewEncoder(conn); ; {
		var polls <-chan time.Time
		if len(last.Calls) > 0 {
			polls = time.After(reportEvery)
		}
		now := report{Number: last.Number}
		select {
		case u, ok := <-updates:
			if !ok {
				return
			}
			f.apply(u, last.Number == 0)
			now.Number = u.Number
		case <-polls:
		}
		if now.Calls = f.table.drains.counts(); now.Number != last.Number || !maps.Equal(now.Calls, last.Calls) {
			_ = out.Encode(now) // The read fails too.
			last = now
		}
	}
}

func (f *follower) apply(u update, whole bool) {
	if whole {
		u.Remove = slices.Collect(maps.Keys(f.table.services))
	}
	if f.table.apply(u.Put, u.Remove) == nil {
		return
	}
	// A service that this release cannot serve as it is now gets no call by its earlier version.
	for _, service := range u.Put {
		u.Remove = append(u.Remove, service.Definition.ID)
	}
	_ = f.table.apply(nil, u.Remove) // A removal cannot fail.
	for _, service := range u.Put {
		if err := f.table.apply([]driver.Service{service}, nil); err != nil {
			f.log.Warn("the old process cannot serve a service on the connections that it still has", "service", service.Definition.ID, "cause", err)
		}
	}
}

// close tells the current agent that this process has no more calls.
func (f *follower) close() {
	f.mu.Lock()
	if f.listener != nil {
		_ = f.listener.Close()
		_ = os.Remove(f.path) // The next agent removes a socket that is left.
		f.listener = nil
	}
	f.mu.Unlock()
	f.replaceConn(nil)
}
