package handover

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/internal/platform/unixsock"
)

// retire finishes the calls of a process that has been replaced. The first of a series then stays until the series ends.
func (p *process) retire() error {
	p.current, p.control = nil, nil
	p.finishReplaced()
	finished := make(chan struct{})
	go func() {
		p.finishing.Wait()
		debug.FreeOSMemory()
		close(finished)
	}()
	if p.first {
		go reapChildren()
	}
	ended := make(chan error, 1)
	w := &watcher{process: p, standsIn: p.first}
	go func() { ended <- w.run() }()
	select {
	case err := <-ended:
		if err != nil {
			// The ports are closed, and the supervisor starts no new process while this one lives.
			return err
		}
		<-finished
	case <-finished:
		if p.first {
			return <-ended
		}
	}
	return nil
}

// watcher follows the current process, through any number of handovers.
type watcher struct {
	*process
	// standsIn is set in the first process, while the current one is of its series.
	standsIn bool
	// pid is that of the last process of the series.
	pid int
}

// run returns once there is no current process, or once the first process has no more part in it. Only that one gets an error.
func (w *watcher) run() error {
	for {
		conn, err := unixsock.Dial(controlPath(w.Dir))
		if unixsock.NoListener(err) {
			w.requestStop()
			if w.standsIn {
				return fmt.Errorf("process %d, which took over in an upgrade, has died", w.pid)
			}
			return nil
		} else if err != nil {
			_ = backoff.Sleep(context.Background(), acceptPause)
			continue
		}
		if last, ended := w.watch(link{conn}); ended {
			poll(exitWait, func() bool { return w.pid == 0 || syscall.Kill(w.pid, 0) != nil })
			if last.Error != "" {
				return errors.New(last.Error)
			}
			return nil
		}
	}
}

// watch returns when the current process closes the link, or the series has ended.
func (w *watcher) watch(l link) (last message, ended bool) {
	defer l.Close()
	_ = l.send(message{Kind: kindWatch, First: w.standsIn, Series: w.series})
	current, _, err := l.expect(kindCurrent)
	switch {
	case err != nil:
		return message{}, false
	case w.standsIn && current.Series != w.series:
		w.requestStop()
		return message{}, true
	case w.standsIn:
		w.pid = current.PID
		defer w.passSignals(l, current.PID)()
	}
	for {
		m, err := l.receive()
		if err != nil || m.Kind == kindDone {
			return m, err == nil
		}
		if m.Kind == kindStop {
			w.requestStop()
		}
	}
}

// passSignals passes a stop on as a message. A terminal signals every process of the series, and the current one would
// take a signal from this one for the second.
func (w *watcher) passSignals(l link, pid int) (stop func()) {
	linked, stop := context.WithCancel(context.Background())
	go func() {
		for stopped := w.stop.Done(); ; {
			select {
			case <-w.Upgrades:
				_ = syscall.Kill(pid, syscall.SIGUSR2)
			case <-stopped:
				stopped = nil
				_ = l.send(message{Kind: kindStop})
			case <-linked.Done():
				return
			}
		}
	}()
	return stop
}

// reapChildren never returns. As process 1 of a container, the first process inherits the children of every later one.
func reapChildren() {
	exits := make(chan os.Signal, 1)
	signal.Notify(exits, syscall.SIGCHLD)
	for {
		if pid, _ := syscall.Wait4(-1, nil, syscall.WNOHANG, nil); pid <= 0 {
			<-exits
		}
	}
}
