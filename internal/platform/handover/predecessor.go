package handover

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
)

const (
	// askLimit is how long a new process may take to check its settings. The old one serves in full meanwhile.
	askLimit = 30 * time.Second
	// stopWait allows for a new process that asks before the old one has seen its SIGTERM.
	stopWait = 500 * time.Millisecond
	// exitWait is how long a successor that has failed gets to exit, so that its status is known.
	exitWait = time.Second
	// restartPause is between attempts to start the services again.
	restartPause = time.Second
)

// successor is the other end of a handover.
type successor struct {
	link link
	pid  int
	// child is nil unless this process has started it. exited is closed once it has been waited for.
	child  *exec.Cmd
	exited chan struct{}
}

// upgrade starts the program on disk in this process's place, and reports the result once either serves.
// It returns an error only if the process can no longer run its services.
func (p *process) upgrade(report func(message)) (replaced bool, err error) {
	p.Log.Info("upgrading", "program", p.program)
	next, failure := p.startSuccessor()
	if failure == nil {
		failure, err = p.handOver(next)
		_ = next.link.Close()
	}
	if failure != nil {
		p.Log.Error("the upgrade failed, so this process serves on", "program", p.program, "cause", failure)
		report(done(failure))
		return false, err
	}
	p.Log.Info("upgraded", "pid", next.pid)
	report(message{Kind: kindDone, PID: next.pid})
	return true, nil
}

// startSuccessor returns one that has asked to take over.
func (p *process) startSuccessor() (*successor, error) {
	if p.stop.Err() != nil {
		return nil, errors.New("the process is stopping")
	}
	next, err := spawn(p.program)
	if err != nil {
		return nil, fmt.Errorf("cannot start the new process: %w", err)
	}
	disarm := closeWhen(p.stop, askLimit, next.link)
	request, _, err := next.link.expect(kindTakeOver)
	if cause := disarm(); cause != nil {
		err = cause
	} else if err == nil && request.Role != p.Role {
		err = refusal("its group, driver or proxy differs, which needs a restart")
	}
	if err != nil {
		return nil, fmt.Errorf("the new process did not ask to take over: %w", next.abandon(err))
	}
	return next, nil
}

func spawn(program string) (*successor, error) {
	syscall.ForkLock.RLock()
	pair, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err == nil {
		syscall.CloseOnExec(pair[0])
		syscall.CloseOnExec(pair[1])
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, err
	}
	theirs := os.NewFile(uintptr(pair[1]), "handover")
	defer theirs.Close()
	next := &successor{child: exec.Command(program, os.Args[1:]...), exited: make(chan struct{})}
	if next.link, err = linkOf(pair[0]); err != nil {
		return nil, err
	}
	next.child.Env = append(os.Environ(), programVariable+"="+program)
	next.child.Stdout, next.child.Stderr, next.child.ExtraFiles = os.Stdout, os.Stderr, []*os.File{theirs}
	if err := next.child.Start(); err != nil {
		_ = next.link.Close()
		return nil, err
	}
	go func() {
		_ = next.child.Wait()
		close(next.exited)
	}()
	return next, nil
}

// abandon ends a successor that has failed, and returns the best account of why.
func (s *successor) abandon(cause error) error {
	defer s.link.Close()
	if s.child == nil {
		return cause
	}
	hungUp := errors.Is(cause, io.EOF) || errors.Is(cause, syscall.ECONNRESET) || errors.Is(cause, syscall.EPIPE)
	if hungUp {
		select {
		case <-s.exited:
		case <-time.After(exitWait):
		}
	}
	_ = s.child.Process.Kill()
	<-s.exited
	if hungUp {
		return fmt.Errorf("it ended with %v", s.child.ProcessState)
	}
	return cause
}

// admit lets a process that someone else has started take over, if this one is stopping or has lost its first process.
func (p *process) admit(r request) (replaced bool, err error) {
	_ = backoff.Sleep(p.stop, stopWait)
	wanted := p.stop.Err() == nil && (p.first || p.control.hasFirst())
	if wanted || r.Role != p.Role {
		_ = r.link.send(done(errors.New("another process is using the data folder")))
		return false, nil
	}
	failure, err := p.handOver(&successor{link: r.link})
	if failure != nil {
		p.Log.Error("a new process failed to take over", "cause", failure)
		return false, err
	}
	p.Log.Info("a new process has taken over; open calls may finish")
	return true, nil
}

// handOver returns why the handover failed, if it did. This process then runs its services again, unless there is also err.
func (p *process) handOver(next *successor) (failure, err error) {
	old := p.current
	if err := errors.Join(p.control.prepare(), old.prepare()); err != nil {
		return next.abandon(err), nil
	}
	exported, err := old.export()
	if err != nil {
		return next.abandon(err), nil
	}
	defer exported.close()
	var status Status
	if p.stop.Err() == nil {
		status = old.services.Status()
	}

	p.control.close()
	old.yield()
	old.cancel()
	<-old.ended
	p.replaced = append(p.replaced, old.Generation)
	if old.err != nil {
		p.Log.Warn("the services ended with an error", "cause", old.err)
	}
	if err := p.grant(next, status, exported); err != nil {
		return fmt.Errorf("the new process did not come up: %w", next.abandon(err)), p.resume(exported, status)
	}
	return nil, nil
}

func (p *process) grant(next *successor, status Status, exported sockets) error {
	// A stop waits for the result, so that one process or the other is there to stop the proxy.
	disarm := closeWhen(context.Background(), p.Limit, next.link)
	var up message
	err := next.link.sendWith(message{Kind: kindGrant, Series: p.series, Status: status}, exported)
	if err == nil {
		up, _, err = next.link.expect(kindUp)
	}
	if cause := disarm(); cause != nil {
		return cause
	} else if err != nil {
		return err
	}
	next.pid = up.PID
	return next.link.send(message{Kind: kindCommit, Stop: next.child != nil && p.stop.Err() != nil})
}

// resume starts the services again. The earlier generation serves traffic meanwhile, so it gives up only for a stop.
func (p *process) resume(inherited sockets, status Status) error {
	for {
		err := p.startOver(inherited, status, time.After(p.Limit/3))
		if err == nil || errors.Is(err, errNotUp) && !isClosed(p.current.ended) {
			p.commit(inherited)
			return nil
		}
		p.Log.Error("cannot start the services again; traffic goes on, and this will be retried", "cause", err)
		if backoff.Sleep(p.stop, restartPause) != nil {
			return err
		}
	}
}

// closeWhen closes a link when ctx ends or a limit has passed, unless disarm is called first. That returns why it was closed.
func closeWhen(ctx context.Context, limit time.Duration, l link) (disarm func() error) {
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("it took over %v", limit))
	keep := context.AfterFunc(ctx, func() { _ = l.Close() })
	return func() error {
		defer cancel()
		if keep() {
			return nil
		}
		return context.Cause(ctx)
	}
}
