package haproxy

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	// replyTimeout bounds one command, so that a frozen HAProxy cannot block the agent.
	replyTimeout = 10 * time.Second
	// maxLine keeps a line of commands well inside HAProxy's 16 KiB buffer.
	maxLine = 8 << 10
	// maxSocketPath is the longest path that every system can dial. A longer one is reached through a link.
	maxSocketPath = 103
)

// master is the command socket of HAProxy's master process. Unlike a stats socket it also reaches the old workers,
// whose calls a drain must count.
type master struct{ path string }

func (m master) dial(ctx context.Context) (net.Conn, error) {
	path := m.path
	if len(path) > maxSocketPath {
		short, err := os.MkdirTemp("", "ballast")
		if err != nil {
			return nil, err
		}
		defer os.RemoveAll(short)
		path = filepath.Join(short, "s")
		if err := os.Symlink(m.path, path); err != nil {
			return nil, err
		}
	}
	return new(net.Dialer).DialContext(ctx, "unix", path)
}

// roundTrip sends one line and returns the whole reply.
func (m master) roundTrip(ctx context.Context, line string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, replyTimeout)
	defer cancel()
	conn, err := m.dial(ctx)
	if err != nil {
		return "", fmt.Errorf("reach HAProxy's master socket, %s: %w", m.path, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()

	var reply strings.Builder
	_, err = io.WriteString(conn, line+"; quit\n")
	if err == nil {
		_, err = io.Copy(&reply, conn)
	}
	if err != nil {
		return "", fmt.Errorf("ask HAProxy `%.80s`: %w", line, err)
	}
	return reply.String(), nil
}

// query runs a command and parses its reply. A complete reply ends with an empty line.
func query[T processes | info | calls | serverTable | serverSet | retries](ctx context.Context, m master, command string, parse func(string) (T, error)) (T, error) {
	var none T
	reply, err := m.roundTrip(ctx, command)
	if err != nil {
		return none, err
	}
	if !strings.HasSuffix(reply, "\n\n") {
		return none, unexpected(command, reply)
	}
	return parse(reply)
}

func forWorker(pid int, command string) string { return fmt.Sprintf("@!%d %s", pid, command) }

func (m master) processes(ctx context.Context) (processes, error) {
	return query(ctx, m, "show proc", parseProcesses)
}

// mayBeRunning reports false only if the master answers and does not list the worker.
func (m master) mayBeRunning(ctx context.Context, pid int) bool {
	running, err := m.processes(ctx)
	return err != nil || running.current == pid || slices.Contains(running.old, pid)
}

func (m master) info(ctx context.Context, pid int) (info, error) {
	return query(ctx, m, forWorker(pid, "show info"), parseInfo)
}

func (m master) calls(ctx context.Context, pid int) (calls, error) {
	return query(ctx, m, forWorker(pid, "show sess"), parseCalls)
}

// servers returns the servers of one backend, which must exist, or of all if that is empty.
func (m master) servers(ctx context.Context, pid int, backend string) (serverTable, error) {
	return query(ctx, m, forWorker(pid, "show servers state "+backend), parseServers)
}

func (m master) connected(ctx context.Context, pid int) (serverSet, error) {
	return query(ctx, m, forWorker(pid, "show fd"), parseConnected)
}

func (m master) retries(ctx context.Context, pid int, backend string) (retries, error) {
	const serversOnly, anyServer = " 4", " -1"
	return query(ctx, m, forWorker(pid, "show stat "+backend+serversOnly+anyServer), parseRetries)
}

// send runs commands in a worker, in order, and returns their output.
func (m master) send(ctx context.Context, pid int, commands []string) (string, error) {
	var output strings.Builder
	for len(commands) > 0 {
		line := fmt.Appendf(nil, "@!%d", pid)
		for ; len(commands) > 0 && len(line) < maxLine; commands = commands[1:] {
			line = fmt.Appendf(line, "; %s", commands[0])
		}
		reply, err := m.roundTrip(ctx, string(line))
		if err != nil {
			return "", err
		}
		output.WriteString(reply)
	}
	return output.String(), nil
}
