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
	"sync"
	"syscall"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

const (
	// runDir is the folder that HAProxy runs in. After a file that does not parse, the master stays in the live
	// folder instead. So the two folders are siblings, and every relative path goes through their parent.
	runDir     = "run"
	socketFile = runDir + "/master.sock"
	// socketTimeout is how long HAProxy has to replace a socket that was removed.
	socketTimeout = 5 * time.Second
	// execTimeout allows for a master that calls exec, and looks dead for that moment.
	execTimeout = 250 * time.Millisecond
)

// managed is an HAProxy that the driver runs.
type managed struct {
	process.Supervisor
	binary string
	// tlsAddr is valid if HAProxy serves HTTPS.
	addr, tlsAddr netip.AddrPort
	trusted       []netip.Prefix
	master        master
	main          string
	keys          *keyFolder
	// logs is nil if calls are not logged.
	logs *logReceiver
	// shipped is set unless the user has templates, so that every call comes through the shipped frontend.
	shipped bool
}

func newManaged(cfg filedriver.Config, master master, keys *keyFolder, logs *logReceiver, log *slog.Logger) (m *managed, err error) {
	m = &managed{
		Supervisor: process.Supervisor{Name: "haproxy", Dir: filepath.Join(cfg.Dir, runDir), Log: log},
		master:     master, keys: keys, logs: logs, trusted: cfg.TrustedProxies, shipped: !cfg.Baragon.HasTemplates(),
	}
	if m.binary, err = process.FindProgram("haproxy", cfg.Binary); err != nil {
		return nil, err
	}
	if cfg.TLSAddr != "" {
		if m.tlsAddr, err = process.ListenAddr("haproxy", cfg.TLSAddr); err != nil {
			return nil, err
		}
	}
	m.addr, err = process.ListenAddr("haproxy", cfg.Addr)
	return m, err
}

func (m *managed) Open(ctx context.Context) (err error) {
	if err := m.Adopt(); err != nil {
		return err
	}
	if m.logs != nil {
		var earlier []byte
		if m.Adopted {
			// Without it, only the entries of the calls that are open now are lost.
			earlier, _ = os.ReadFile(filepath.Join(filepath.Dir(m.Dir), fileset.LiveDir, mainFile))
		}
		if err := m.logs.listen(ctx, string(earlier)); err != nil {
			return err
		}
	}
	m.main, err = m.renderMain()
	return err
}

func (m *managed) sharedFiles(all renderedServices) fileset.Files { return shippedFiles(m.main, all) }

func (m *managed) Check(ctx context.Context) error {
	if err := m.keys.write(); err != nil {
		return err
	}
	return process.Command{Argv: []string{m.binary, "-c", "-f", fileset.StagedDir}, Dir: filepath.Dir(m.Dir), Timeout: process.LoadTimeout}.Run(ctx)
}

// Reload returns once every new connection is served by the live files. It starts HAProxy if necessary.
func (m *managed) Reload(ctx context.Context) error {
	if err := cmp.Or(ctx.Err(), m.keys.write()); err != nil {
		return err
	}
	ctx = context.WithoutCancel(ctx)
	if !m.running() {
		return m.launch()
	}
	signal := func() error { return m.Process.Signal(syscall.SIGUSR2) }
	timeout := process.LoadTimeout
	if m.lostSocket() {
		// A reload creates the socket again, unless HAProxy's working folder was removed too.
		_, timeout = signal(), socketTimeout
	}
	before, err := m.master.awaitProcesses(ctx, timeout, m.exited)
	if err != nil {
		m.Log.WarnContext(ctx, "replacing a haproxy that does not answer", "cause", err)
		return m.launch()
	}
	m.Process.Log.Skip()
	if before.presumed {
		// After a failed reload, the master of 3.3.0 takes no signals. The reload ends the connection, so an error means nothing.
		_, _ = m.master.roundTrip(ctx, "reload")
	} else if err := signal(); err != nil {
		return fmt.Errorf("%w: %w", fileset.ErrReloadUncertain, err)
	}
	err = m.master.awaitReload(ctx, m.Log, before, process.LoadTimeout, m.exited)
	if errors.Is(err, errNotLoaded) {
		err = m.withOutput(err)
		if !workDirRemoved(err.Error()) {
			return err
		}
		m.Log.WarnContext(ctx, "replacing a haproxy that can no longer reload", "cause", err)
		return m.launch()
	}
	if m.Adopted && err == nil {
		// An agent that was stopping has disabled them.
		_, _ = m.master.send(ctx, before.current, lists.Map(passOnServers, enableCommand))
	}
	m.Adopted = m.Adopted && err != nil
	if m.shipped && len(before.old) >= keptIdleWorkers {
		m.master.endIdleWorkers(ctx, before.old[keptIdleWorkers-1:])
	}
	return err
}

func (m *managed) launch() error {
	if err := os.MkdirAll(m.Dir, 0o700); err != nil {
		return err
	}
	// Every path is relative, because the length of a socket's path is limited.
	argv := []string{m.binary, "-W", "-S", "unix@../" + socketFile + ",mode,600", "-f", "../" + fileset.LiveDir}
	return m.Launch(argv, func(ctx context.Context) error {
		return process.Await(ctx, func() (bool, error) {
			if running, err := m.master.processes(ctx); err == nil {
				return m.master.tookOver(ctx, running, 0), nil
			}
			return false, m.exited()
		})
	})
}

func (m *managed) running() bool {
	if m.Process == nil {
		return false
	}
	ctx, cancel := context.WithTimeout(context.Background(), execTimeout)
	defer cancel()
	return process.Await(ctx, func() (bool, error) { return m.Process.Running(), nil }) == nil
}

func (m *managed) exited() error {
	if m.running() {
		return nil
	}
	return m.withOutput(errors.New("HAProxy exited"))
}

// withOutput adds HAProxy's output since it was started or told to reload.
func (m *managed) withOutput(err error) error {
	output := m.Process.Log.Next()
	return fmt.Errorf("%w: %.4096s", err, cmp.Or(alerts(output), strings.TrimSpace(output), "it gave no reason"))
}

func (m *managed) lostSocket() bool {
	_, err := os.Stat(m.master.path)
	return errors.Is(err, fs.ErrNotExist)
}

func (m *managed) NeedsRestart() bool { return !m.running() || m.lostSocket() }

func (m *managed) Stop(ctx context.Context) error {
	if m.logs != nil {
		// The calls that end during the stop are logged too.
		defer m.logs.close()
	}
	if m.Process == nil || m.Adopted {
		return m.Shutdown(ctx, syscall.SIGUSR1)
	}
	if running, err := m.master.processes(ctx); err == nil {
		// The last worker has no successor, and must serve its own clients. The old ones could no longer pass calls on.
		_, _ = m.master.send(ctx, running.current, lists.Map(passOnServers, disableCommand))
		if m.shipped {
			m.master.endIdleWorkers(ctx, running.old)
		}
	}
	var ending sync.WaitGroup
	defer ending.Wait()
	stopping, stopped := context.WithCancel(ctx)
	defer stopped()
	if m.shipped {
		ending.Go(func() { m.master.endWorkersOnceIdle(stopping) })
	}
	return m.Shutdown(ctx, syscall.SIGUSR1)
}
