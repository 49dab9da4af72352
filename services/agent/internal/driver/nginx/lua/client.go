package lua

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/unixsock"
)

const requestTimeout = 5 * time.Second

// errWrongClock means that nginx refused an update, because it has restarted or has had one that the client knows nothing of.
var errWrongClock = errors.New("nginx has had another update")

// Update is a change to one upstream block.
type Update string

// SetNodes gives a block its nodes. Its [NodesFile] must hold them already.
func SetNodes(block string, nodes Weights) Update { return update("nodes", block, nodes) }

// SetHealth multiplies the weights of some of a block's nodes by these percentages, for 3 s.
func SetHealth(block string, factors Weights) Update { return update("health", block, factors) }

// Remove takes a block's nodes from the old workers that still have it.
func Remove(block string) Update { return update("removed", block, nil) }

func update(kind, block string, weights Weights) Update {
	return Update(fmt.Sprintf("%s %s %s\n", kind, block, weights))
}

// Node is an endpoint of an upstream block.
type Node struct {
	Block    string
	Endpoint netip.AddrPort
}

// Client talks to the balancer in a running nginx.
type Client struct {
	transport *http.Transport
	// clock is the number of updates that nginx was last known to have had.
	clock int
}

// NewClient returns a client for the nginx that runs in dir.
func NewClient(dir string) *Client {
	dial := func(ctx context.Context, _, _ string) (conn net.Conn, err error) {
		err = unixsock.WithPath(filepath.Join(dir, controlSocket), func(path string) error {
			conn, err = new(net.Dialer).DialContext(ctx, "unix", path)
			return err
		})
		return conn, err
	}
	// A reload would close a kept connection without notice.
	return &Client{transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
}

// Send returns nil once every worker, old or new, makes its next pick by the updates. After an error any of them may
// have taken effect, or still may until the next Send succeeds. It must be called one at a time.
func (c *Client) Send(ctx context.Context, updates []Update) error {
	if len(updates) == 0 {
		return nil
	}
	var body strings.Builder
	for _, u := range updates {
		body.WriteString(string(u))
	}
	err := c.send(ctx, body.String())
	if errors.Is(err, errWrongClock) {
		err = c.send(ctx, body.String())
	}
	return err
}

func (c *Client) send(ctx context.Context, body string) error {
	answer, refusal := c.call(ctx, http.MethodPost, fmt.Sprint("/update?clock=", c.clock), body)
	if refusal != nil && !errors.Is(refusal, errWrongClock) {
		return refusal
	}
	clock, err := strconv.Atoi(answer)
	if err != nil {
		return fmt.Errorf("read the answer of nginx's balancer: %w", err)
	}
	c.clock = clock
	return refusal
}

// OpenCalls returns the nodes with open calls, and how many all workers have. It may be called at any time.
func (c *Client) OpenCalls(ctx context.Context) (map[Node]int, error) {
	answer, err := c.call(ctx, http.MethodGet, "/calls", "")
	if err != nil {
		return nil, err
	}
	open := map[Node]int{}
	for line := range strings.Lines(answer) {
		block, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		address, digits, _ := strings.Cut(rest, " ")
		endpoint, addressErr := netip.ParseAddrPort(address)
		count, countErr := strconv.Atoi(digits)
		if err := errors.Join(addressErr, countErr); err != nil {
			return nil, fmt.Errorf("read the count %q of nginx's balancer: %w", line, err)
		}
		open[Node{block, endpoint}] += count
	}
	return open, nil
}

func (c *Client) call(ctx context.Context, method, path, body string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, "http://nginx"+path, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	response, err := c.transport.RoundTrip(request)
	if err != nil {
		return "", fmt.Errorf("reach nginx's balancer: %w", err)
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	switch {
	case err != nil:
		return "", fmt.Errorf("read the answer of nginx's balancer: %w", err)
	case response.StatusCode == http.StatusConflict:
		return string(answer), errWrongClock
	case response.StatusCode != http.StatusOK:
		return "", fmt.Errorf("nginx's balancer answered %s: see nginx's error log", response.Status)
	}
	return string(answer), nil
}
