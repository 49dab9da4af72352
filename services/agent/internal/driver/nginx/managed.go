package nginx

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/handover"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/nginx/lua"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

const (
	// versionHost is the host on which nginx answers with the content of versionFile.
	versionHost = "version.ballast.invalid"
	versionFile = "version.conf"

	probeTimeout = time.Second

	// The master keeps some files open for itself, and both ends of a channel for each child.
	masterFiles, filesPerChild = 32, 2
)

// managed is an nginx that the driver runs.
type managed struct {
	process.Supervisor
	binary string
	build  build
	addr   netip.AddrPort
	// tlsAddr and certs are set if nginx serves HTTPS. certHosts, which is sorted, holds the names that it looks up without Lua.
	tlsAddr   netip.AddrPort
	certs     *certFolder
	certHosts []string
	workers   int
	// maxChildren is how many children the master can have.
	maxChildren int
	openFiles   uint64
	main        string
	features

	// workDir is the folder that nginx runs in. If it is removed, nginx cannot use a new folder at the same path.
	workDir os.FileInfo
}

func newManaged(cfg filedriver.Config, log *slog.Logger) (*managed, error) {
	m := &managed{Supervisor: process.Supervisor{Name: "nginx", Dir: cfg.Dir, Log: log, StopIsFinal: true}, workers: runtime.GOMAXPROCS(0)}
	var err error
	if m.binary, err = process.FindProgram("nginx", cfg.Binary); err != nil {
		return nil, err
	}
	if m.addr, err = process.ListenAddr("nginx", cfg.Addr); err != nil {
		return nil, err
	}
	if m.build, err = readBuild(m.binary); err != nil {
		return nil, err
	}
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return nil, fmt.Errorf("read the limit on open files: %w", err)
	}
	// Unless the limit is set explicitly, Go gives a child the lower limit that the agent started with.
	if err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return nil, fmt.Errorf("pass on the limit on open files: %w", err)
	}
	m.maxChildren = int(min(maxChildren, (limit.Cur-masterFiles)/filesPerChild))
	m.openFiles = limit.Cur
	return m, nil
}

func (m *managed) Open(ctx context.Context) error {
	err := m.Adopt()
	m.awaitStopping(ctx)
	if m.Adopted {
		m.workDir, err = os.Stat(m.Dir)
	}
	return err
}

// argv runs nginx on one folder's files. Every path is relative, so nothing in the
// driver's own path needs quoting, and the workers need no rights to its parents.
func (m *managed) argv(folder string, more ...string) []string {
	return append([]string{m.binary, "-e", "stderr", "-p", "./", "-c", folder + "/nginx.conf"}, more...)
}

func (m *managed) Check(ctx context.Context) error {
	if _, err := m.prepare(); err != nil {
		return err
	}
	return process.Command{Argv: m.argv(fileset.StagedDir, "-t", "-q"), Dir: m.Dir, Timeout: process.LoadTimeout}.Run(ctx)
}

// Reload returns once every new connection is served by the live files. It starts nginx if necessary.
func (m *managed) Reload(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	// A reload cannot be cancelled, so wait for its result even if ctx ends.
	ctx, cancel := context.WithTimeoutCause(context.WithoutCancel(ctx), process.LoadTimeout,
		fmt.Errorf("nginx did not load its files within %v", process.LoadTimeout))
	defer cancel()
	version, err := m.prepare()
	if err != nil {
		return err
	}
	if !m.NeedsRestart() {
		err := m.reloadBySignal(ctx, version)
		if err == nil || !m.Adopted {
			m.Adopted = false
			return err
		}
		if handover.From(ctx).MustServeAll() {
			return err
		}
		// Some settings cannot change in a reload, such as a wider address on the same port.
		m.Log.Warn("replacing the nginx of an earlier agent", "cause", err)
	}
	if m.workDir, err = os.Stat(m.Dir); err != nil {
		return err
	}
	if err := lua.RemoveSockets(m.Dir); err != nil {
		return err
	}
	if m.certs != nil {
		if err := m.certs.repair(); err != nil {
			return err
		}
	}
	return m.Launch(m.argv(fileset.LiveDir), func(ctx context.Context) error { return m.await(ctx, version, nil) })
}

// prepare makes what nginx needs beside the staged or live files, and returns the new version.
func (m *managed) prepare() (version string, err error) {
	if err := m.admitWorkers(); err != nil {
		return "", err
	}
	if m.lua {
		if err := lua.MakeSocketFolder(m.Dir); err != nil {
			return "", err
		}
	}
	version = rand.Text()
	return version, os.WriteFile(filepath.Join(m.Dir, versionFile), fmt.Appendf(nil, "return 200 \"%s $pid\";\n", version), 0o644)
}

// admitWorkers lets root's workers, which are another user's, reach their keys, sockets and temporary files under any umask.
// nginx takes the path of a key from the folder of its configuration.
func (m *managed) admitWorkers() error {
	if os.Geteuid() != 0 {
		return nil
	}
	for _, dir := range []string{m.Dir, filepath.Join(m.Dir, fileset.LiveDir)} {
		info, err := os.Stat(dir)
		if err == nil {
			err = os.Chmod(dir, info.Mode()|0o011)
		}
		if err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	return nil
}

func (m *managed) reloadBySignal(ctx context.Context, version string) error {
	earlier, err := awaitFreeSlots(ctx, m.Process.PID(), m.maxChildren)
	if err != nil {
		return err
	}
	began := time.Now()
	m.Process.Log.Skip()
	if err := m.Process.Signal(syscall.SIGHUP); err != nil {
		return fmt.Errorf("signal nginx: %w", err)
	}
	err = m.await(ctx, version, earlier)
	switch {
	case err == nil:
		logReload(m.Log, began)
	case ctx.Err() != nil:
		err = fmt.Errorf("%w: %w", fileset.ErrReloadUncertain, err)
	}
	return err
}

// await waits until workers with the version have replaced the earlier ones, or nginx reports a failure.
func (m *managed) await(ctx context.Context, version string, earlier []int) error {
	var output strings.Builder
	return process.Await(ctx, func() (bool, error) {
		running := m.Process.Running()
		output.WriteString(m.Process.Log.Next())
		reasons, final := emergMessages(output.String(), m.Process.PID())
		switch {
		case !running:
			return false, fmt.Errorf("nginx exited: %.4096s", cmp.Or(reasons, strings.TrimSpace(output.String()), "it gave no reason"))
		case final:
			return false, errors.New("nginx did not load its files: " + reasons)
		case slices.ContainsFunc(earlier, isActive):
			return false, nil
		}
		return m.servesOnly(ctx, version)
	})
}

// servesOnly reports whether there is exactly one set of active workers, and it has the version. During a reload
// two sets accept connections, and the older set may come from someone else's reload.
func (m *managed) servesOnly(ctx context.Context, version string) (bool, error) {
	workers, err := childrenThat(isWorker, m.Process.PID())
	if len(workers) != m.workers {
		return false, err
	}
	served := m.servedVersion(ctx)
	return slices.ContainsFunc(workers, func(pid int) bool { return served == fmt.Sprintf("%s %d", version, pid) }), nil
}

// emergMessages returns the distinct [emerg] messages of a process, and whether the failure is final. A port in use
// is not final: nginx retries for a few seconds, and may succeed.
func emergMessages(output string, pid int) (messages string, final bool) {
	for line := range strings.Lines(output) {
		_, rest, found := strings.Cut(line, fmt.Sprintf("[emerg] %d#", pid))
		_, message, _ := strings.Cut(rest, ": ")
		if found && strings.HasSuffix(message, "\n") && !strings.Contains(messages, message) {
			messages += message
			final = final || !strings.Contains(message, fmt.Sprintf("failed (%d: ", syscall.EADDRINUSE))
		}
	}
	return strings.TrimSpace(messages), final
}

// servedVersion asks nginx over a new connection. It returns the version and the worker's process id, or "".
func (m *managed) servedVersion(ctx context.Context) string {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	// Go dials the local machine when it is given an unspecified address.
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+m.addr.String(), nil)
	if err != nil {
		return ""
	}
	request.Host = versionHost
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return ""
	}
	defer response.Body.Close()
	version, _ := io.ReadAll(io.LimitReader(response.Body, 64))
	return string(version)
}

func (m *managed) NeedsRestart() bool {
	// An adopted nginx may not have loaded the Lua module yet.
	if m.probe() != nil || m.lua && !m.Adopted && lua.LostSocket(m.Dir, m.grpc) {
		return true
	}
	dir, err := os.Stat(m.Dir)
	return errors.Is(err, os.ErrNotExist) || err == nil && !os.SameFile(dir, m.workDir)
}

func (m *managed) probe() error {
	if m.Process == nil || !m.Process.Running() {
		return errors.New("nginx has died, and has not started again")
	}
	return nil
}

// rejectsBadFiles is false for an adopted nginx, which is replaced if its first reload fails.
func (m *managed) rejectsBadFiles() bool { return !m.Adopted && !m.NeedsRestart() }

func (m *managed) Stop(ctx context.Context) error { return m.Shutdown(ctx, syscall.SIGQUIT) }
