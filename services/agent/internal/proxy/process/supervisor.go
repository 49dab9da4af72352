package process

import (
	"context"
	"fmt"
	"log/slog"
	"syscall"
	"time"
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
}

// Adopt takes over the process that an earlier agent left, if there is one.
func (s *Supervisor) Adopt() (err error) {
	s.Process, s.Adopted, err = adopt(s.Dir)
	if s.Adopted {
		s.Log.Info("found the "+s.Name+" of an earlier agent", "pid", s.Process.PID())
	}
	return err
}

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

// Shutdown sends the signal that lets the proxy finish its calls, and kills what is left when ctx ends. It leaves
// an adopted process running, so that traffic continues when an agent fails to start.
func (s *Supervisor) Shutdown(ctx context.Context, graceful syscall.Signal) error {
	if s.Process == nil || s.Adopted {
		return nil
	}
	defer s.Kill()
	if err := s.Process.finish(ctx, graceful); err != nil {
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
