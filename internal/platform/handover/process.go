package handover

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"
)

// Services is one generation of what a process runs.
type Services interface {
	// Run returns once the services have ended, and have freed their folders.
	Run(ctx context.Context) error
	Status() Status
	// ServeConn answers calls as the process's HTTP port does.
	ServeConn(net.Conn)
}

// Status is how far the services have come. Those that take over must come as far.
type Status struct {
	Ready  bool `json:"ready,omitempty"`
	Joined bool `json:"joined,omitempty"`
}

func (s Status) covers(other Status) bool {
	return (s.Ready || !other.Ready) && (s.Joined || !other.Joined)
}

// Config describes a process that can be replaced.
type Config struct {
	// Dir is an absolute folder for the control socket. Only the holder of the data folder makes a socket there.
	Dir string
	// Role must be equal in two processes for one to take over from the other.
	Role string
	// Check returns why the services could not start. It must not disturb those of another process.
	Check func() error
	// Open returns services that have not started. [From] finds their generation in ctx.
	Open func(ctx context.Context) (Services, error)
	// Limit is how long a successor may take to come up, once the services here have stopped.
	Limit time.Duration
	// Upgrades delivers SIGUSR2.
	Upgrades <-chan os.Signal
	Log      *slog.Logger
}

func controlPath(dir string) string { return filepath.Join(dir, "control.sock") }

// process is the state of [Run].
type process struct {
	Config
	// program is the path that the series was started by.
	program string
	series  string
	// first is set unless an upgrade has started the process.
	first bool

	// stop ends when the process is told to stop.
	stop        context.Context
	requestStop context.CancelFunc

	current *running
	control *control
	// replaced holds the generations that have yielded, until another one has come up. finishing then counts their work.
	replaced  []*Generation
	finishing sync.WaitGroup
}

// running is a generation whose services have been started.
type running struct {
	*Generation
	services Services
	cancel   context.CancelFunc
	// ended is closed once err is set.
	ended chan struct{}
	err   error
}

// Run runs services until ctx ends, or until a successor has taken over and the process has nothing left to do.
func Run(ctx context.Context, config Config) error {
	p := &process{Config: config, series: rand.Text()}
	p.stop, p.requestStop = context.WithCancel(ctx)
	defer p.requestStop()
	if err := p.begin(); err != nil {
		return err
	}
	for {
		var replaced bool
		var err error
		select {
		case <-p.current.ended:
			return p.end(p.current.err)
		case <-p.Upgrades:
			replaced, err = p.upgrade(func(message) {})
		case r := <-p.control.requests:
			replaced, err = p.answer(r)
		}
		switch {
		case replaced:
			return p.retire()
		case err != nil:
			return p.end(err)
		}
	}
}

// answer returns an error only if the process can no longer run its services.
func (p *process) answer(r request) (replaced bool, err error) {
	defer r.link.Close()
	if r.Kind == kindUpgrade {
		return p.upgrade(func(result message) { _ = r.link.send(result) })
	}
	return p.admit(r)
}

// start returns an error only for services that have not started.
func (p *process) start(inherited sockets, strict bool) (*running, error) {
	g := newGeneration(controlPath(p.Dir), inherited)
	g.strict = strict
	ctx, cancel := context.WithCancel(context.WithValue(context.WithoutCancel(p.stop), generationKey{}, g))
	services, err := p.Open(ctx)
	if err != nil {
		cancel()
		return nil, err
	}
	r := &running{Generation: g, services: services, cancel: cancel, ended: make(chan struct{})}
	go func() {
		defer close(r.ended)
		defer cancel()
		r.err = services.Run(ctx)
	}()
	return r, nil
}

// startAfresh starts services that have no predecessor.
func (p *process) startAfresh() (err error) {
	if p.current, err = p.start(nil, false); err != nil {
		return err
	}
	context.AfterFunc(p.stop, p.current.cancel)
	select {
	case <-p.current.started:
		p.control = p.listen()
	case <-p.current.ended:
		p.control = &control{}
	}
	return nil
}

var errNotUp = errors.New("the services did not become ready")

// startOver starts services in place of earlier ones, and waits until they have come as far. After the limit, services
// that have started are left running, with errNotUp.
func (p *process) startOver(inherited sockets, want Status, limit <-chan time.Time) error {
	// A process that starts its own services again has no other to leave them to.
	r, err := p.start(inherited, want.Ready && p.current == nil)
	if err != nil {
		return err
	}
	p.current = r
	for late, polls := false, time.Tick(5*time.Millisecond); ; {
		switch {
		case !isClosed(r.started):
		case r.services.Status().covers(want):
			return nil
		case late:
			return errNotUp
		}
		select {
		case <-r.ended:
			p.replaced = append(p.replaced, r.Generation)
			if r.err == nil {
				return errNotUp
			}
			return r.err
		case <-limit:
			late = true
		case <-polls:
		}
	}
}

// commit lets the current generation accept connections, and the earlier ones finish theirs.
func (p *process) commit(inherited sockets) {
	p.control = p.listen()
	p.current.commit()
	inherited.close()
	context.AfterFunc(p.stop, p.current.cancel)
	p.finishReplaced()
}

func (p *process) finishReplaced() {
	for _, g := range p.replaced {
		for _, finish := range g.takeRemaining() {
			p.finishing.Go(func() { finish(p.stop) })
		}
	}
	p.replaced = nil
}

// end ends a series.
func (p *process) end(err error) error {
	p.requestStop()
	p.finishReplaced()
	p.finishing.Wait()
	p.control.end(err)
	return err
}
