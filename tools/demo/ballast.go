package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

var errExited = errors.New("ballast has exited")

// ballast is a running `ballast serve`, reached only through its public API.
type ballast struct {
	apiURL, proxyURL string

	dir string
	// alive ends when the process does, and terminate asks for that.
	alive     context.Context
	terminate context.CancelFunc
}

// startBallast tries again after an early exit, since a free port can be taken before Ballast binds it.
func startBallast(ctx context.Context, binary string) (b *ballast, err error) {
	for range 3 {
		if b, err = launch(binary); err != nil {
			return nil, fmt.Errorf("cannot start Ballast, which `make build` builds: %w", err)
		}
		if err = b.awaitReady(ctx); err == nil {
			return b, nil
		}
		err = b.withLog(err)
		b.stop()
		if !errors.Is(err, errExited) {
			break
		}
	}
	return nil, err
}

func launch(binary string) (_ *ballast, err error) {
	addrs, err := freeAddrs(3)
	if err != nil {
		return nil, err
	}
	b := &ballast{apiURL: "http://" + addrs[0], proxyURL: "http://" + addrs[1]}
	if b.dir, err = os.MkdirTemp("", "ballast-demo-"); err != nil {
		return nil, err
	}
	running, terminate := context.WithCancel(context.Background())
	defer func() {
		if err != nil {
			terminate()
			_ = os.RemoveAll(b.dir)
		}
	}()
	log, err := os.Create(b.logPath())
	if err != nil {
		return nil, err
	}
	defer log.Close()

	cmd := exec.CommandContext(running, binary, "serve")
	// The user's own settings could point the demo at a Ballast that matters.
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "BALLAST_") }),
		"BALLAST_HTTP_ADDR="+addrs[0], "BALLAST_PROXY_ADDR="+addrs[1], "BALLAST_NATS_ADDR="+addrs[2],
		"BALLAST_DATA_DIR="+filepath.Join(b.dir, "data"), "BALLAST_AGENT_ID=demo", "BALLAST_LOG_LEVEL=warn")
	cmd.Stderr, cmd.WaitDelay = log, 3*time.Second
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	alive, exited := context.WithCancel(context.Background())
	b.alive, b.terminate = alive, terminate
	go func() {
		_ = cmd.Wait() // Its log says more than its status.
		exited()
	}()
	return b, nil
}

func freeAddrs(count int) (addrs []string, err error) {
	for range count {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer listener.Close() // Only at the end, so that the ports differ.
		addrs = append(addrs, listener.Addr().String())
	}
	return addrs, nil
}

func (b *ballast) logPath() string { return filepath.Join(b.dir, "log") }

func (b *ballast) awaitReady(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(b.alive, cancel)()
	return await(ctx, func() error {
		_, err := b.call(ctx, http.MethodGet, "/readyz", nil)
		return err
	})
}

func (b *ballast) stop() {
	b.terminate()
	<-b.alive.Done()
	_ = os.RemoveAll(b.dir)
}

// withLog adds the end of the log, which is about to be removed.
func (b *ballast) withLog(err error) error {
	const most = 2 << 10
	if b.alive.Err() != nil {
		err = errExited
	}
	if log, _ := os.ReadFile(b.logPath()); len(log) > 0 {
		return fmt.Errorf("%w\nBallast's log ends:\n%s", err, bytes.TrimSpace(log[max(len(log)-most, 0):]))
	}
	return err
}

// call repeats itself after a 504, as a scheduler does.
func (b *ballast) call(ctx context.Context, method, path string, body []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, waitTimeout)
	defer cancel()
	for {
		request, err := http.NewRequestWithContext(ctx, method, b.apiURL+path, bytes.NewReader(body))
		if err != nil {
			return nil, err
		}
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			return nil, err
		}
		answer, err := io.ReadAll(response.Body)
		_ = response.Body.Close()
		if err != nil || response.StatusCode == http.StatusOK {
			return answer, err
		}
		if response.StatusCode != http.StatusGatewayTimeout || backoff.Sleep(ctx, 100*time.Millisecond) != nil {
			return nil, fmt.Errorf("%s %s gave %s: %s", method, path, response.Status, bytes.TrimSpace(answer))
		}
	}
}

func fetch[Answer any](ctx context.Context, b *ballast, method, path string, body []byte) (decoded Answer, err error) {
	answer, err := b.call(ctx, method, path, body)
	if err == nil {
		err = json.Unmarshal(answer, &decoded)
	}
	return decoded, err
}

// submit posts a request, which must end in this state, and times it.
func (b *ballast) submit(ctx context.Context, request lbr.Request, want lbr.State) (lbr.Response, time.Duration, error) {
	began := time.Now()
	response, err := b.post(ctx, request, waitTimeout)
	if err == nil {
		err = checkState(response, want)
	}
	return response, time.Since(began), err
}

// post returns a request's status once it has ended, or after the wait. It is safe to repeat.
func (b *ballast) post(ctx context.Context, request lbr.Request, wait time.Duration) (lbr.Response, error) {
	body, _ := json.Marshal(request) // It holds only text and numbers.
	return fetch[lbr.Response](ctx, b, http.MethodPost, "/request?wait="+wait.String(), body)
}

func checkState(response lbr.Response, want lbr.State) error {
	if response.State != want {
		return fmt.Errorf("request %s is %s and not %s: %s", response.RequestID, response.State, want, response.Message)
	}
	return nil
}
