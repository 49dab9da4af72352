package handover

import (
	"context"
	"errors"
	"net"
	"sync"
	"syscall"

	"github.com/ballast-lb/ballast/internal/platform/unixsock"
)

// Generation is one run of a process's services, from their start until they stop or yield to a successor. A process
// has another after a handover that failed.
type Generation struct {
	controlPath string
	// strict is set in a new process whose predecessor was ready.
	strict bool
	// Each of these is closed once.
	started, committed, yielded chan struct{}
	yieldOnce                   sync.Once

	mu sync.Mutex
	// inherited is not the generation's own. It is dropped at the commit.
	inherited sockets
	sockets   map[string]syscall.Conn
	preparers []func() error
	remaining []func(stop context.Context)
}

// newGeneration returns one that takes over, unless inherited is nil.
func newGeneration(controlPath string, inherited sockets) *Generation {
	g := &Generation{
		controlPath: controlPath, inherited: inherited, sockets: map[string]syscall.Conn{},
		started: make(chan struct{}), committed: make(chan struct{}), yielded: make(chan struct{}),
	}
	if inherited == nil {
		g.commit()
	}
	return g
}

type generationKey struct{}

// From returns the generation whose services run under ctx. Outside [Run], that is one which takes nothing over, and
// never yields.
func From(ctx context.Context) *Generation {
	if g, ok := ctx.Value(generationKey{}).(*Generation); ok {
		return g
	}
	return newGeneration("", nil)
}

// Pending reports whether the generation is taking over, and the handover may yet fail.
func (g *Generation) Pending() bool { return !isClosed(g.committed) }

// MustServeAll reports whether a start that cannot serve every service must fail, and leave the proxy as it is. The old
// process serves them all, and then goes on.
func (g *Generation) MustServeAll() bool { return g.strict && g.Pending() }

// MarkStarted says that the services hold the data folder, and that the proxy serves. Call it once.
func (g *Generation) MarkStarted() { close(g.started) }

// Yielded returns a channel that is closed when the services must free their folders for a successor. Their context
// ends right after, if it has not already. They must leave the proxy serving, and tell nobody that they have stopped.
func (g *Generation) Yielded() <-chan struct{} { return g.yielded }

// Yields reports whether services that end now must do so as [Generation.Yielded] describes. That is also true of
// services that fail while they take over.
func (g *Generation) Yields() bool { return isClosed(g.yielded) || g.Pending() }

// BeforeYield adds a step that comes before each handover. Its error calls the handover off.
func (g *Generation) BeforeYield(prepare func() error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.preparers = append(g.preparers, prepare)
}

// AfterYield adds work that begins once a successor accepts the connections. The process waits for it. Its context
// ends when this process or the successor is told to stop.
func (g *Generation) AfterYield(finish func(stop context.Context)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.remaining = append(g.remaining, finish)
}

// DialSuccessor returns a connection for HTTP calls. They are answered once the next generation has come up.
func (g *Generation) DialSuccessor() (net.Conn, error) {
	conn, err := unixsock.Dial(g.controlPath)
	if err != nil {
		return nil, err
	}
	if err := (link{conn}).send(message{Kind: kindHTTP}); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

func (g *Generation) prepare() (err error) {
	g.mu.Lock()
	preparers := g.preparers
	g.mu.Unlock()
	for _, prepare := range preparers {
		err = errors.Join(err, prepare())
	}
	return err
}

// takeRemaining also drops the generation's other references to its services. Contexts keep the generation, and the
// first process would keep the services' memory for as long as it stays.
func (g *Generation) takeRemaining() []func(stop context.Context) {
	g.mu.Lock()
	defer g.mu.Unlock()
	remaining := g.remaining
	g.preparers, g.remaining = nil, nil
	return remaining
}

func (g *Generation) commit() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.inherited = nil
	close(g.committed)
}

func (g *Generation) yield() { g.yieldOnce.Do(func() { close(g.yielded) }) }

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
