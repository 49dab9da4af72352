package handover

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/ballast-lb/ballast/internal/platform/unixsock"
)

const (
	// programVariable is set for a process that an upgrade starts. It holds the path of the series' program.
	programVariable = "_BALLAST_UPGRADE"
	// predecessorFD is then that process's link to the old one.
	predecessorFD = 3
)

// begin starts the first generation. It takes over if an upgrade has started the process, or another one is stopping.
func (p *process) begin() error {
	if p.program = os.Getenv(programVariable); p.program != "" {
		_ = os.Unsetenv(programVariable)
		predecessor, err := linkOf(predecessorFD)
		if err != nil {
			return fmt.Errorf("%s is set, but there is no process to take over from: %w", programVariable, err)
		}
		return p.takeOver(predecessor)
	}
	p.first, p.program = true, programPath()
	conn, err := unixsock.Dial(controlPath(p.Dir))
	if err != nil {
		return p.startAfresh()
	}
	return p.takeOver(link{conn})
}

// programPath returns the path that the process was started by. Its links are not resolved, since an upgrade may change them.
func programPath() string {
	running, _ := os.Executable()
	path, err := exec.LookPath(os.Args[0])
	if err == nil || errors.Is(err, exec.ErrDot) {
		path, err = filepath.Abs(path)
	}
	named, namedErr := os.Stat(path)
	actual, actualErr := os.Stat(running)
	// Whoever starts a process can give it any name.
	if errors.Join(err, namedErr, actualErr) != nil || !os.SameFile(named, actual) {
		return running
	}
	return path
}

func (p *process) takeOver(predecessor link) (err error) {
	defer predecessor.Close()
	defer func() {
		if err != nil {
			_ = predecessor.send(done(err))
		}
	}()
	if err := p.Check(); err != nil {
		return err
	}
	grant, inherited, err := p.ask(predecessor)
	if err != nil && p.first {
		// Either the other process has ended, or the folder's lock and the ports will show what is in the way.
		return p.startAfresh()
	} else if err != nil {
		return fmt.Errorf("take over from the old process: %w", err)
	}
	if !p.first {
		p.series = grant.Series
	}
	if err := p.startOver(inherited, grant.Status, nil); err != nil {
		return err
	}
	// If the old process has died meanwhile, this one must serve all the more.
	_ = predecessor.send(message{Kind: kindUp, PID: os.Getpid()})
	if commit, _, err := predecessor.expect(kindCommit); err == nil && commit.Stop {
		p.requestStop()
	}
	p.commit(inherited)
	p.Log.Info("took over", "pid", os.Getpid())
	return nil
}

// ask waits until the old process has freed its folders.
func (p *process) ask(predecessor link) (message, sockets, error) {
	if p.first {
		// A process that is paused never answers.
		stop := closeWhen(p.stop, askLimit, predecessor)
		defer func() { _ = stop() }()
	}
	if err := predecessor.send(message{Kind: kindTakeOver, Role: p.Role}); err != nil {
		return message{}, nil, err
	}
	return predecessor.expect(kindGrant)
}
