package haproxy

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

// workers reads and changes the servers of HAProxy's running workers. It is safe for concurrent use.
type workers struct {
	master master

	mu    sync.Mutex
	byPID map[int]*worker
	// openCalls holds the counts of the last call of undrained. Reading it does not wait for HAProxy.
	openCalls atomic.Pointer[map[netip.AddrPort]int]
}

// worker is what is known of one worker process.
type worker struct {
	master master
	pid    int
	// servers is read whole only once, and after that a backend at a time. Nil means not read yet.
	servers serverTable
	// removed holds the servers that were disabled and are yet to be deleted.
	removed map[serverID]serverLine
}

func newWorkers(master master) *workers {
	return &workers{master: master, byPID: map[int]*worker{}}
}

// visit calls use with the running workers, under the lock.
func (ws *workers) visit(ctx context.Context, use func(current *worker, old []*worker) error) error {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	running, err := ws.master.processes(ctx)
	if err != nil {
		return err
	}
	pids := append([]int{running.current}, running.old...)
	maps.DeleteFunc(ws.byPID, func(pid int, _ *worker) bool { return !slices.Contains(pids, pid) })
	listed := make([]*worker, len(pids))
	for i, pid := range pids {
		if ws.byPID[pid] == nil {
			ws.byPID[pid] = &worker{master: ws.master, pid: pid, removed: map[serverID]serverLine{}}
		}
		listed[i] = ws.byPID[pid]
	}
	return use(listed[0], listed[1:])
}

// setServers changes servers in the current worker. After an error any part of that may have been done.
func (ws *workers) setServers(ctx context.Context, changes []transition) error {
	return ws.visit(ctx, func(w *worker, _ []*worker) error {
		for _, t := range changes {
			if err := w.trackRemoved(t); err != nil {
				return err
			}
			// Enabling comes before disabling, so that no call finds the backend empty.
			if err := w.runPlans(ctx, t, addMissing, setWeights, enableWanted, disableRemoved); err != nil {
				return err
			}
			if err := w.restartTurns(ctx, t); err != nil {
				return err
			}
		}
		return nil
	})
}

// setWeights changes weights in the current worker, and nothing else.
func (ws *workers) setWeights(ctx context.Context, changes []transition) error {
	return ws.visit(ctx, func(w *worker, _ []*worker) error {
		for _, t := range changes {
			if err := w.runPlans(ctx, t, setWeights); err != nil {
				return err
			}
		}
		return nil
	})
}

// deleteRemoved deletes the disabled servers that nothing refers to. The rest are left for next time.
func (ws *workers) deleteRemoved(ctx context.Context) error {
	return ws.visit(ctx, func(w *worker, _ []*worker) error {
		if len(w.removed) == 0 {
			return nil
		}
		// HAProxy 2.6 can crash if it deletes a server that a call is about to retry, or that a client keeps a
		// connection to.
		open, err := ws.master.calls(ctx, w.pid)
		if err != nil {
			return err
		}
		held, err := ws.master.sockets(ctx, w.pid)
		if err != nil {
			return err
		}
		commands := map[string][]string{} // by backend
		for id := range w.removed {
			if open.servers[id] == 0 && !held.servers[id] {
				commands[id.backend] = append(commands[id.backend], "del server "+id.String())
			}
		}
		for backend := range commands {
			if _, _, err := w.run(ctx, backend, commands[backend]); err != nil {
				return err
			}
		}
		return nil
	})
}

// confirm calls check with the current worker's servers.
func (ws *workers) confirm(ctx context.Context, check func(serverTable) error) error {
	return ws.visit(ctx, func(w *worker, _ []*worker) error {
		if err := w.load(ctx); err != nil {
			return err
		}
		return check(w.servers)
	})
}

// undrained returns the endpoints that have, or may yet get, a call from a backend that no longer lists them.
func (ws *workers) undrained(ctx context.Context) (undrained endpointSet, err error) {
	err = ws.visit(ctx, func(current *worker, old []*worker) error {
		if len(old) > listableOldWorkers {
			return fmt.Errorf("HAProxy may have more old workers than the %d that it lists", len(old))
		}
		if err := current.load(ctx); err != nil {
			return err
		}
		open, err := ws.master.calls(ctx, current.pid)
		if err != nil {
			return err
		}
		found := newDrainScan(current.servers)
		found.addCalls(current.servers, open)
		for _, w := range old {
			if err := w.countOld(ctx, found); err != nil && ws.master.mayBeRunning(ctx, w.pid) {
				return err
			}
		}
		undrained = found.undrained
		ws.openCalls.Store(&found.openCalls)
		return nil
	})
	return undrained, err
}

func (w *worker) countOld(ctx context.Context, found *drainScan) error {
	if err := w.load(ctx); err != nil {
		return err
	}
	// Its connections can only decrease, so counting them before the calls can only make the drain wait longer.
	state, err := w.master.info(ctx, w.pid)
	if err != nil {
		return err
	}
	open, err := w.master.calls(ctx, w.pid)
	if err == nil {
		found.addOld(w.servers, state, open)
	}
	return err
}

func (w *worker) load(ctx context.Context) (err error) {
	if w.servers == nil {
		w.servers, err = w.master.servers(ctx, w.pid, "")
	}
	return err
}

// trackRemoved records the servers that are removed, and forgets those that are added again.
func (w *worker) trackRemoved(t transition) error {
	for name, line := range t.to {
		id := serverID{t.backend, name}
		if old, removed := w.removed[id]; removed && !old.equalButWeights(line) {
			return fmt.Errorf("the name %s still belongs to a server that was removed", id)
		}
		delete(w.removed, id)
	}
	for name, line := range t.from {
		if _, kept := t.to[name]; !kept {
			w.removed[serverID{t.backend, name}] = line
		}
	}
	return nil
}

func (w *worker) restartTurns(ctx context.Context, t transition) error {
	commands := restartTurns(t)
	if len(commands) == 0 {
		return nil
	}
	if _, err := w.master.send(ctx, w.pid, commands); err != nil {
		return err
	}
	return w.runPlans(ctx, t, setWeights)
}

// runPlans runs the plans in order. HAProxy gives no reply to most commands, so each plan is confirmed by reading
// the backend again and finding nothing left to do.
func (w *worker) runPlans(ctx context.Context, t transition, plans ...plan) error {
	have, _, err := w.run(ctx, t.backend, nil)
	if err != nil {
		return err
	}
	for _, plan := range plans {
		commands := plan(t, have)
		if len(commands) == 0 {
			continue
		}
		var output string
		if have, output, err = w.run(ctx, t.backend, commands); err != nil {
			return err
		}
		if left := plan(t, have); len(left) > 0 {
			return fmt.Errorf("`%s` did not take effect: HAProxy said %.500q", left[0], strings.Join(strings.Fields(output), " "))
		}
	}
	return nil
}

// run runs commands that concern one backend, and returns its servers afterwards.
func (w *worker) run(ctx context.Context, backend string, commands []string) (have map[string]server, output string, err error) {
	var fresh serverTable
	output, err = w.master.send(ctx, w.pid, commands)
	if err == nil {
		fresh, err = w.master.servers(ctx, w.pid, backend)
	}
	if err != nil {
		w.servers = nil
		return nil, "", err
	}
	have = fresh[backend]
	if w.servers != nil {
		w.servers[backend] = have
	}
	maps.DeleteFunc(w.removed, func(id serverID, _ serverLine) bool {
		_, exists := have[id.name]
		return id.backend == backend && !exists
	})
	return have, output, nil
}
