package haproxy

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
)

// workers reads and changes the servers of HAProxy's running workers. It is safe for concurrent use.
type workers struct {
	master master

	mu    sync.Mutex
	byPID map[int]*worker
}

// worker is what is known of one worker process.
type worker struct {
	master master
	pid    int
	// servers is read whole only once, and after that a backend at a time. Nil means not read yet.
	servers serverTable
	// retired holds the servers that were disabled and are yet to be deleted.
	retired map[serverID]serverLine
}

func newWorkers(master master) *workers {
	return &workers{master: master, byPID: map[int]*worker{}}
}

// visit calls use with the workers that are running, while no one else uses them.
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
			ws.byPID[pid] = &worker{master: ws.master, pid: pid, retired: map[serverID]serverLine{}}
		}
		listed[i] = ws.byPID[pid]
	}
	return use(listed[0], listed[1:])
}

// setServers changes servers in the current worker. After an error any part of that may have been done.
func (ws *workers) setServers(ctx context.Context, changes []transition) error {
	return ws.visit(ctx, func(w *worker, _ []*worker) error {
		for _, t := range changes {
			if err := w.retire(t); err != nil {
				return err
			}
			// Enabling comes before disabling, so that no call finds the backend empty.
			if err := w.carryOut(ctx, t, addMissing, setWeights, enableWanted, disableRemoved); err != nil {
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
			if err := w.carryOut(ctx, t, setWeights); err != nil {
				return err
			}
		}
		return nil
	})
}

// deleteRetired deletes the disabled servers that nothing refers to. The rest are left for next time.
func (ws *workers) deleteRetired(ctx context.Context) error {
	return ws.visit(ctx, func(w *worker, _ []*worker) error {
		if len(w.retired) == 0 {
			return nil
		}
		// HAProxy 2.6 would free a server that a call is about to try again, or that
		// a client keeps a connection to, and could then crash.
		open, err := ws.master.calls(ctx, w.pid)
		if err != nil {
			return err
		}
		connected, err := ws.master.connected(ctx, w.pid)
		if err != nil {
			return err
		}
		commands := map[string][]string{} // by backend
		for id := range w.retired {
			if !open.servers[id] && !connected[id] {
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

// confirm hands the current worker's servers to check.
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
		found := newCensus(current.servers)
		found.addCalls(current.servers, open)
		for _, w := range old {
			if err := w.countOld(ctx, found); err != nil && ws.master.lists(ctx, w.pid) {
				return err
			}
		}
		undrained = found.undrained
		return nil
	})
	return undrained, err
}

func (w *worker) countOld(ctx context.Context, found *census) error {
	if err := w.load(ctx); err != nil {
		return err
	}
	// Its connections can only dwindle, so counting them before the calls errs on the safe side.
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

// retire notes the servers that leave, and takes back those that return.
func (w *worker) retire(t transition) error {
	for name, line := range t.to {
		id := serverID{t.backend, name}
		if old, retired := w.retired[id]; retired && !old.alike(line) {
			return fmt.Errorf("the name %s still belongs to a server that was removed", id)
		}
		delete(w.retired, id)
	}
	for name, line := range t.from {
		if _, kept := t.to[name]; !kept {
			w.retired[serverID{t.backend, name}] = line
		}
	}
	return nil
}

// carryOut runs the plans in turn. HAProxy answers most commands with nothing, so
// they are confirmed by reading the backend back and finding nothing left to do.
func (w *worker) carryOut(ctx context.Context, t transition, plans ...plan) error {
	have, _, err := w.run(ctx, t.backend, nil)
	if err != nil {
		return err
	}
	for _, plan := range plans {
		commands := plan(t, have)
		if len(commands) == 0 {
			continue
		}
		var said string
		if have, said, err = w.run(ctx, t.backend, commands); err != nil {
			return err
		}
		if left := plan(t, have); len(left) > 0 {
			return fmt.Errorf("`%s` did not take effect: HAProxy said %.500q", left[0], strings.Join(strings.Fields(said), " "))
		}
	}
	return nil
}

// run runs commands that concern one backend, and returns its servers afterwards.
func (w *worker) run(ctx context.Context, backend string, commands []string) (have map[string]server, said string, err error) {
	var fresh serverTable
	if said, err = w.master.tell(ctx, w.pid, commands); err == nil {
		fresh, err = w.master.servers(ctx, w.pid, backend)
	}
	if err != nil {
		w.servers = nil
		return nil, "", err
	}
	if have = fresh[backend]; w.servers != nil {
		w.servers[backend] = have
	}
	maps.DeleteFunc(w.retired, func(id serverID, _ serverLine) bool {
		_, exists := have[id.name]
		return id.backend == backend && !exists
	})
	return have, said, nil
}
