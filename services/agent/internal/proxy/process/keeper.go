package process

import (
	"context"
	"fmt"
	"log/slog"
	"syscall"
)

// Keeper holds whichever process a driver's proxy has at the moment.
type Keeper struct {
	// Name is the proxy's, for messages, and Dir is the folder that it runs in.
	Name, Dir string
	// Process is nil while there is none.
	Process *Process
	// Adopted is set for an earlier agent's process. The driver clears it once that has loaded this agent's files.
	Adopted bool
}

// Adopt takes over the process that an earlier agent left, if there is one.
func (k *Keeper) Adopt(log *slog.Logger) (err error) {
	if k.Process, k.Adopted, err = adopt(k.Dir); k.Adopted {
		log.Info("found the "+k.Name+" of an earlier agent", "pid", k.Process.PID())
	}
	return err
}

// Replace kills what is left of the process, and starts another.
func (k *Keeper) Replace(argv []string) (err error) {
	k.Kill()
	if k.Process, err = Start(k.Dir, argv); err != nil {
		return fmt.Errorf("start %s: %w", k.Name, err)
	}
	return nil
}

// RotateLog keeps the process's log small.
func (k *Keeper) RotateLog() error {
	if k.Process == nil {
		return nil
	}
	return k.Process.Log.rotate()
}

// Stop sends the signal that lets the proxy finish its calls, and kills what is left when ctx ends.
// It spares an adopted process, which is the last good state of an agent that could not start.
func (k *Keeper) Stop(ctx context.Context, graceful syscall.Signal) error {
	if k.Process == nil || k.Adopted {
		return nil
	}
	defer k.Kill()
	if err := k.Process.finish(ctx, graceful); err != nil {
		return fmt.Errorf("%s was killed with calls still open: %w", k.Name, err)
	}
	return nil
}

// Kill ends the process at once.
func (k *Keeper) Kill() {
	if k.Process != nil {
		k.Process.Kill()
	}
	k.Process, k.Adopted = nil, false
}
