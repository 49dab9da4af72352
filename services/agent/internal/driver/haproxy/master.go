package haproxy

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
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

var (
	// errUnknownWorker is the master's answer for a worker that has exited or, in 3.4, is still loading its files.
	errUnknownWorker = errors.New("the master cannot reach that worker")
	// errNoneServes means that the serving worker died after a failed reload. From 3.1 on the master outlives that.
	errNoneServes = errors.New("HAProxy has no worker that accepts connections")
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
	return m.exchange(ctx, line, "; quit\n")
}

// upload runs a command with a payload, whose lines are complete and not empty. The error never quotes the payload, but
// the reply may.
func (m master) upload(ctx context.Context, pid int, command, payload string) (string, error) {
	return m.exchange(ctx, forWorker(pid, command), " <<\n"+payload+"\nquit\n")
}

func (m master) exchange(ctx context.Context, line, ending string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, replyTimeout)
	defer cancel()
	conn, err := m.dial(ctx)
	if err != nil {
		return "", fmt.Errorf("reach HAProxy's master socket, %s: %w", m.path, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()

	var reply string
	_, err = io.WriteString(conn, line+ending)
	if err == nil {
		reply, err = readReply(bufio.NewReader(conn), line)
	}
	if err != nil {
		return "", fmt.Errorf("ask HAProxy `%.80s`: %w", line, err)
	}
	return reply, nil
}

// readReply reads until the master closes the connection, or quotes back a worker's prefix that it cannot use. It then
// drops the rest of the line, with the quit, and newer versions leave the connection open.
func readReply(conn *bufio.Reader, line string) (string, error) {
	first, err := conn.ReadString('\n')
	if prefix := workerPrefix.FindString(line); prefix != "" && strings.HasSuffix(first, "'"+prefix+"'\n") {
		return "", errUnknownWorker
	}
	if errors.Is(err, io.EOF) {
		return first, nil
	} else if err != nil {
		return "", err
	}
	rest, err := io.ReadAll(conn)
	return first + string(rest), err
}

// query runs a command and parses its reply. A complete reply ends with an empty line.
func query[T processes | info | calls | serverTable | sockets | serverStats](ctx context.Context, m master, command string, parse func(string) (T, error)) (T, error) {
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

var workerPrefix = regexp.MustCompile(`^@!\d+`)

func forWorker(pid int, command string) string { return fmt.Sprintf("@!%d %s", pid, command) }

func (m master) processes(ctx context.Context) (processes, error) {
	running, err := query(ctx, m, "show proc", parseProcesses)
	if err != nil || !running.presumed {
		return running, err
	}
	state, err := m.info(ctx, running.current)
	if err == nil && state.stopping {
		err = errNoneServes
	}
	return running, err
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

func (m master) sockets(ctx context.Context, pid int) (sockets, error) {
	return query(ctx, m, forWorker(pid, "show fd"), parseSockets)
}

func (m master) stats(ctx context.Context, pid int, backend string) (serverStats, error) {
	const serversOnly, anyServer = " 4", " -1"
	return query(ctx, m, forWorker(pid, "show stat "+backend+serversOnly+anyServer), parseStats)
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
