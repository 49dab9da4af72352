package process

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// maxOutput bounds how much of a command's output goes into an error.
const maxOutput = 8 << 10

// Command is a program that runs to its end, with no shell.
type Command struct {
	Argv []string
	// Dir is the working folder. Empty means the agent's.
	Dir     string
	Timeout time.Duration
}

// Run returns nil if the command exits with 0, and otherwise an error that
// carries its output. At the timeout, or when ctx ends, the command is killed
// with the processes that it started.
func (c Command) Run(ctx context.Context) error {
	ctx, cancel := context.WithTimeoutCause(ctx, c.Timeout, fmt.Errorf("killed at its timeout of %v", c.Timeout))
	defer cancel()

	var output tail
	cmd := exec.CommandContext(ctx, c.Argv[0], c.Argv[1:]...)
	cmd.Dir = c.Dir
	cmd.Stdout, cmd.Stderr = &output, &output
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	// A reload command may leave a daemon behind that keeps the output open.
	cmd.WaitDelay = 200 * time.Millisecond

	err := cmd.Run()
	if err == nil || errors.Is(err, exec.ErrWaitDelay) {
		return nil
	}
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	err = fmt.Errorf("`%s`: %w", strings.Join(c.Argv, " "), err)
	if text := strings.TrimSpace(strings.ToValidUTF8(string(output), "?")); text != "" {
		return fmt.Errorf("%w: %s", err, text)
	}
	return err
}

// tail keeps the end of what is written to it, which is where a check prints its result.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	*t = append(*t, p...)
	*t = (*t)[max(0, len(*t)-maxOutput):]
	return len(p), nil
}
