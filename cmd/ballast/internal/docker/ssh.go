package docker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
)

// sshDialer reaches a daemon as the docker command does: each connection is a run of `docker system dial-stdio` on its host.
func sshDialer(host string) (func(context.Context, string, string) (net.Conn, error), error) {
	target, err := url.Parse(host)
	if err != nil || target.Hostname() == "" || strings.Contains(target.User.String(), ":") || strings.Contains(target.Path, "'") {
		// The value is left out, since it may hold a password.
		return nil, errors.New("a Docker host over SSH must be ssh://[USER@]HOST[:PORT][/SOCKET]")
	}
	// No one is there to answer a prompt, and a dead link must end the stream of events.
	args := []string{"-T", "-o", "BatchMode=yes", "-o", "ConnectTimeout=10", "-o", "ServerAliveInterval=10"}
	if user := target.User.Username(); user != "" {
		args = append(args, "-l", user)
	}
	if port := target.Port(); port != "" {
		args = append(args, "-p", port)
	}
	args = append(args, "--", target.Hostname(), "docker")
	if strings.Trim(target.Path, "/") != "" {
		args = append(args, "--host", "'unix://"+target.Path+"'")
	}
	args = append(args, "system", "dial-stdio")
	return func(context.Context, string, string) (net.Conn, error) { return startSSH(args) }, nil
}

// sshConn is a connection to the standard input and output of ssh, which ends when it is closed.
type sshConn struct {
	net.Conn
	process *os.Process
	// failure is set before the other end of Conn is closed.
	failure atomic.Pointer[error]
}

func startSSH(args []string) (net.Conn, error) {
	near, far := net.Pipe()
	var complaints strings.Builder
	ssh := exec.Command("ssh", args...)
	ssh.Stdout, ssh.Stderr = far, &complaints
	input, err := ssh.StdinPipe()
	if err == nil {
		err = ssh.Start()
	}
	if err != nil {
		return nil, err
	}
	conn := &sshConn{Conn: near, process: ssh.Process}
	go func() { _, _ = io.Copy(input, far) }()
	go func() {
		if err := ssh.Wait(); err != nil {
			conn.failure.Store(new(fmt.Errorf("ssh: %.500s", cmp.Or(strings.TrimSpace(complaints.String()), err.Error()))))
		}
		_ = far.Close()
	}()
	return conn, nil
}

func (c *sshConn) Read(p []byte) (int, error) {
	return c.explain(c.Conn.Read(p))
}

func (c *sshConn) Write(p []byte) (int, error) {
	return c.explain(c.Conn.Write(p))
}

// explain replaces the error of a closed pipe with what ssh has said.
func (c *sshConn) explain(n int, err error) (int, error) {
	if failure := c.failure.Load(); err != nil && failure != nil {
		err = *failure
	}
	return n, err
}

func (c *sshConn) Close() error {
	_ = c.process.Kill() // It may have ended already.
	return c.Conn.Close()
}
