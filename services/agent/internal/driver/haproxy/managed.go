package haproxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

const (
	// runDir is the folder that HAProxy runs in. A file that it cannot parse leaves its master in
	// the live folder instead, so the two are siblings, and HAProxy's paths lead through their parent.
	runDir     = "run"
	socketFile = runDir + "/master.sock"
	// loadTimeout bounds a check or a reload. Ten thousand services take a few seconds.
	loadTimeout = 30 * time.Second
	// socketPatience is how long HAProxy has to replace a socket that was removed.
	socketPatience = 5 * time.Second
	// execPatience allows for a master that is executing itself anew, and for that moment looks dead.
	execPatience = 250 * time.Millisecond
)

// managed is an HAProxy that the driver runs.
type managed struct {
	process.Keeper
	log    *slog.Logger
	binary string
	addr   netip.AddrPort
	master master
	main   string
	// stock is set unless the user has templates.
	stock bool
}

func newManaged(cfg Config, master master, log *slog.Logger) (m *managed, err error) {
	m = &managed{
		Keeper: process.Keeper{Name: "haproxy", Dir: filepath.Join(cfg.Dir, runDir)},
		log:    log, master: master, stock: !cfg.Baragon.HasTemplates(),
	}
	if m.binary, err = process.FindProgram("haproxy", cfg.Binary); err != nil {
		return nil, err
	}
	m.addr, err = process.ListenAddr("haproxy", cfg.Addr)
	return m, err
}

func (m *managed) open(_ context.Context, outcomes *outcomeLog) (err error) {
	if m.main, err = renderMain(m.addr, outcomes, m.stock); err != nil {
		return err
	}
	return m.Adopt(m.log)
}

func (m *managed) sharedFiles(sites []*site) fileset.Files { return stockFiles(m.main, sites) }

func (m *managed) Check(ctx context.Context) error {
	return process.Command{Argv: []string{m.binary, "-c", "-f", fileset.StagedDir}, Dir: filepath.Dir(m.Dir), Timeout: loadTimeout}.Run(ctx)
}

// Reload returns once every new connection meets the live files. It starts HAProxy if need be.
func (m *managed) Reload(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	ctx = context.WithoutCancel(ctx)
	if !m.running() {
		return m.launch(ctx)
	}
	signal := func() error { return m.Process.Signal(syscall.SIGUSR2) }
	patience := loadTimeout
	if m.lostSocket() {
		// A reload makes the socket anew, unless the folder that HAProxy ran in has gone too.
		_, patience = signal(), socketPatience
	}
	before, err := m.master.reach(ctx, patience, m.exited)
	if err != nil {
		m.log.WarnContext(ctx, "replacing a haproxy that is out of reach", "cause", err)
		return m.launch(ctx)
	}
	m.Process.Log.Skip()
	if err := signal(); err != nil {
		return fmt.Errorf("%w: %w", fileset.ErrUnsettled, err)
	}
	err = m.master.awaitReload(ctx, m.log, before, loadTimeout, m.exited)
	if errors.Is(err, errNotLoaded) {
		if err = m.explain(err); !lostItsFolder(err.Error()) {
			return err
		}
		m.log.WarnContext(ctx, "replacing a haproxy that can no longer reload", "cause", err)
		return m.launch(ctx)
	}
	m.Adopted = m.Adopted && err != nil
	return err
}

func (m *managed) launch(ctx context.Context) error {
	if err := os.MkdirAll(m.Dir, 0o700); err != nil {
		return err
	}
	// Every path is relative, since a socket's may not be long.
	argv := []string{m.binary, "-W", "-S", "unix@../" + socketFile + ",mode,600", "-f", "../" + fileset.LiveDir}
	if err := m.Replace(argv); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, loadTimeout, fmt.Errorf("HAProxy did not start within %v", loadTimeout))
	defer cancel()
	err := process.Await(ctx, func() (bool, error) {
		if running, err := m.master.processes(ctx); err == nil {
			return m.master.handedOver(ctx, running, 0), nil
		}
		return false, m.exited()
	})
	if err != nil {
		m.Kill()
		return err
	}
	m.log.InfoContext(ctx, "started haproxy", "pid", m.Process.PID())
	return nil
}

func (m *managed) running() bool {
	if m.Process == nil {
		return false
	}
	ctx, cancel := context.WithTimeout(context.Background(), execPatience)
	defer cancel()
	return process.Await(ctx, func() (bool, error) { return m.Process.Running(), nil }) == nil
}

func (m *managed) exited() error {
	if m.running() {
		return nil
	}
	return m.explain(errors.New("HAProxy exited"))
}

// explain adds what HAProxy has said since it was started or told to reload.
func (m *managed) explain(err error) error {
	output := m.Process.Log.Next()
	return fmt.Errorf("%w: %.4096s", err, cmp.Or(alerts(output), strings.TrimSpace(output), "it gave no reason"))
}

func (m *managed) lostSocket() bool {
	_, err := os.Stat(m.master.path)
	return errors.Is(err, fs.ErrNotExist)
}

func (m *managed) needsReload() bool { return !m.running() || m.lostSocket() }

func (m *managed) stop(ctx context.Context) error {
	// The last worker has no successor, and must serve its own clients.
	if m.stock && m.Process != nil && !m.Adopted {
		if running, err := m.master.processes(ctx); err == nil {
			_, _ = m.master.tell(ctx, running.current, []string{"disable server " + successor.String()})
		}
	}
	return m.Stop(ctx, syscall.SIGUSR1)
}
