package process

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"syscall"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// LoadTimeout bounds a managed proxy's start, check or reload. Ten thousand services take a few seconds.
const LoadTimeout = 30 * time.Second

// Supervisor owns the current process of a managed proxy.
type Supervisor struct {
	// Name is the proxy's name in messages. Dir is its working folder.
	Name, Dir string
	Log       *slog.Logger
	// Process is nil while there is none.
	Process *Process
	// Adopted is set if an earlier agent started the process. The driver clears it once the process has loaded this
	// agent's files.
	Adopted bool
	// StopIsFinal is set for a proxy that cannot reload once it has been told to stop. The next agent starts another.
	StopIsFinal bool
	// stopping holds such processes of earlier agents.
	stopping []*Process
}

// Adopt takes over the process that an earlier agent left, if there is one.
func (s *Supervisor) Adopt() (err error) {
	if err := s.adoptStopping(); err != nil {
		return err
	}
	s.Process, s.Adopted, err = adopt(s.Dir, lockName)
	if s.Adopted {
		s.Log.Info("found the "+s.Name+" of an earlier agent", "pid", s.Process.PID())
	}
	return err
}

// Keep makes an adopted process the agent's own.
func (s *Supervisor) Keep() { s.Adopted = false }

// Launch kills what is left of the process, starts another, and waits for it with awaitReady.
func (s *Supervisor) Launch(argv []string, awaitReady func(context.Context) error) (err error) {
	s.Kill()
	if s.Process, err = Start(s.Dir, argv); err != nil {
		return fmt.Errorf("start %s: %w", s.Name, err)
	}
	ctx, cancel := context.WithTimeoutCause(context.Background(), LoadTimeout, fmt.Errorf("%s did not start within %v", s.Name, LoadTimeout))
	defer cancel()
	if err := awaitReady(ctx); err != nil {
		s.Kill()
		return err
	}
	s.Log.Info("started "+s.Name, "pid", s.Process.PID())
	return nil
}

// RotateLog keeps the process's log small.
func (s *Supervisor) RotateLog() error {
	if s.Process == nil {
		return nil
	}
	return s.Process.Log.rotate()
}

// Shutdown sends the signal that lets the proxy finish its calls, and kills what is left when ctx ends, unless another
// agent is taking over. It leaves an adopted process running, so that traffic continues when an agent fails to start.
func (s *Supervisor) Shutdown(ctx context.Context, graceful syscall.Signal) error {
	if s.Process == nil || s.Adopted {
		return nil
	}
	err := s.Process.Signal(graceful)
	if err == nil && s.StopIsFinal {
		s.markStopping()
	}
	if err == nil || errors.Is(err, os.ErrProcessDone) {
		err = Await(ctx, func() (bool, error) { return !s.Process.Running() && len(s.Stopping()) == 0, nil })
	}
	if errors.Is(err, driver.ErrReleased) {
		return err
	}
	s.killStopping()
	if err != nil {
		return fmt.Errorf("%s was killed with calls still open: %w", s.Name, err)
	}
	return nil
}

// Kill ends the process at once.
func (s *Supervisor) Kill() {
	if s.Process != nil {
		s.Process.Kill()
	}
	s.Process, s.Adopted = nil, false
}
