package handover

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/internal/platform/unixsock"
)

const (
	controlName = "control"
	// olderWait is how long the last process waits for older ones to exit. Their calls have ended by then.
	olderWait   = 3 * time.Second
	acceptPause = 100 * time.Millisecond
)

// request is a first message that the process's main loop answers.
type request struct {
	message
	link link
}

// control serves the control socket for one generation. The socket itself is handed over, so whoever dials it during a
// handover waits for the next generation. The zero value serves nothing.
type control struct {
	process  *process
	current  *running
	requests chan request
	// listener is nil if the socket could not be made. file is what its path named at first.
	listener net.Listener
	file     os.FileInfo
	// open ends with the generation.
	open   context.Context
	cancel context.CancelFunc

	mu sync.Mutex
	// watchers holds the older processes, and whether each is the first of this series.
	watchers map[link]bool
}

func (p *process) listen() *control {
	c := &control{process: p, current: p.current, requests: make(chan request), watchers: map[link]bool{}}
	c.open, c.cancel = context.WithCancel(context.Background())
	if err := c.prepare(); err != nil {
		p.Log.Warn("upgrades will fail", "cause", err)
	}
	return c
}

// prepare makes the socket, if it is not there.
func (c *control) prepare() error {
	if c.current == nil {
		return errors.New("the services have ended")
	}
	path := c.current.controlPath
	if now, err := os.Stat(path); err == nil && os.SameFile(now, c.file) {
		return nil
	}
	listener, err := open(c.current.Generation, controlName, net.FileListener, func() (net.Listener, error) { return unixsock.Listen(path) })
	if err != nil {
		return fmt.Errorf("cannot make the control socket: %w", err)
	}
	if c.listener != nil {
		_ = c.listener.Close()
	}
	c.listener = listener
	c.file, _ = os.Stat(path)
	go c.accept(listener)
	return nil
}

func (c *control) accept(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if unix, ok := conn.(*net.UnixConn); ok {
			go c.serve(link{unix})
		} else {
			_ = backoff.Sleep(c.open, acceptPause)
		}
	}
}

func (c *control) serve(l link) {
	m, err := l.receive()
	switch {
	case err != nil:
	case m.Kind == kindHTTP:
		c.current.services.ServeConn(l.UnixConn)
		return
	case m.Kind == kindWatch:
		c.serveWatcher(l, m.First && m.Series == c.process.series)
	case m.Kind == kindUpgrade, m.Kind == kindTakeOver:
		select {
		case c.requests <- request{m, l}:
			return
		case <-c.open.Done():
			_ = l.send(done(errors.New("the process is being replaced already")))
		}
	default:
		_ = l.send(done(fmt.Errorf("this release does not know the request %q", m.Kind)))
	}
	_ = l.Close()
}

// serveWatcher tells an older process when to stop, and takes that order from the first one.
func (c *control) serveWatcher(l link, first bool) {
	p := c.process
	defer context.AfterFunc(c.open, func() { _ = l.Close() })()
	_ = l.send(message{Kind: kindCurrent, PID: os.Getpid(), Series: p.series})
	defer c.track(l, first)()
	defer context.AfterFunc(p.stop, func() { _ = l.send(message{Kind: kindStop}) })()

	for stopping := false; ; {
		m, err := l.receive()
		switch {
		case err == nil && first && m.Kind == kindStop:
			stopping = true
			p.requestStop()
		case err == nil:
		case !first || c.open.Err() != nil:
			return
		case stopping:
			// A second signal has ended the first process, and is meant for this one.
			os.Exit(1) //nolint:gocritic // The process must end at once, as that signal would have ended it.
		default:
			p.Log.Warn("the first process has died; this one serves on until it is signalled or another is started", "pid", os.Getpid())
			return
		}
	}
}

func (c *control) track(l link, first bool) (forget func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.watchers[l] = first
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.watchers, l)
	}
}

func (c *control) watchersThatAre(first bool) (links []link) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for l, isFirst := range c.watchers {
		if isFirst == first {
			links = append(links, l)
		}
	}
	return links
}

func (c *control) hasFirst() bool { return len(c.watchersThatAre(true)) > 0 }

// close makes the watchers dial again.
func (c *control) close() {
	if c.cancel != nil {
		c.cancel()
	}
	if c.listener != nil {
		_ = c.listener.Close()
	}
}

// end waits for the older processes, and then gives the first one the result to exit with.
func (c *control) end(result error) {
	if c.listener != nil {
		// Right after a handover, the first process may not have dialled yet.
		poll(exitWait, func() bool { return c.process.first || c.hasFirst() })
		_ = c.listener.Close()
		if now, err := os.Stat(c.current.controlPath); err == nil && os.SameFile(now, c.file) {
			_ = os.Remove(c.current.controlPath)
		}
	}
	poll(olderWait, func() bool { return len(c.watchersThatAre(false)) == 0 })
	for _, l := range c.watchersThatAre(true) {
		_ = l.send(done(result))
	}
	c.close()
}

func poll(limit time.Duration, done func() bool) {
	for deadline := time.Now().Add(limit); !done() && time.Now().Before(deadline); {
		time.Sleep(5 * time.Millisecond)
	}
}

// Upgrade has the process whose control socket is in dir upgrade itself, and returns the id of the new one.
func Upgrade(ctx context.Context, dir string) (pid int, err error) {
	conn, err := unixsock.Dial(controlPath(dir))
	if unixsock.NoListener(err) {
		return 0, ErrNotRunning
	} else if err != nil {
		return 0, err
	}
	l := link{conn}
	defer l.Close()
	defer context.AfterFunc(ctx, func() { _ = l.Close() })()
	if err := l.send(message{Kind: kindUpgrade}); err != nil {
		return 0, err
	}
	result, _, err := l.expect(kindDone)
	if _, refused := errors.AsType[refusal](err); err != nil && !refused {
		err = fmt.Errorf("the result is not known: %w", err)
	}
	return result.PID, err
}

// ErrNotRunning means that no process has a control socket in a folder.
var ErrNotRunning = errors.New("no process is running there")
