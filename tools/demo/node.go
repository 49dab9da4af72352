package main

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const (
	nodeHeader   = "X-Node"
	downloadPath = "/download"
	healthPath   = "/up"
	downloadTime = time.Second
	// bugEvery is how many calls a buggy node gets for each that it fails, on average.
	bugEvery = 3
)

// node is one server of the sample shop.
type node struct {
	name, addr string
	server     *http.Server

	sick atomic.Bool
	// buggy makes it fail some calls, but not its health check.
	buggy atomic.Bool
	// open counts the calls that it is working on.
	open atomic.Int64
}

func startNode(name string) (*node, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, fmt.Errorf("start the node %s: %w", name, err)
	}
	n := &node{name: name, addr: listener.Addr().String()}
	n.server = &http.Server{Handler: n, ReadHeaderTimeout: waitTimeout}
	go func() { _ = n.server.Serve(listener) }()
	return n, nil
}

func (n *node) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	n.open.Add(1)
	defer n.open.Add(-1)
	w.Header().Set(nodeHeader, n.name)
	if n.sick.Load() {
		http.Error(w, n.name+" is sick", http.StatusInternalServerError)
		return
	}
	_ = backoff.Sleep(r.Context(), 15*time.Millisecond+rand.N(10*time.Millisecond))
	if n.buggy.Load() && r.URL.Path != healthPath && rand.N(bugEvery) == 0 {
		http.Error(w, n.name+" has a bug", http.StatusInternalServerError)
		return
	}
	fmt.Fprintln(w, "Hello from", n.name)
	if strings.HasSuffix(r.URL.Path, downloadPath) {
		_ = http.NewResponseController(w).Flush()
		_ = backoff.Sleep(r.Context(), downloadTime)
		fmt.Fprintln(w, "Goodbye")
	}
}

// kill cuts every open call, as the end of a process would.
func (n *node) kill() { _ = n.server.Close() }

func upstreams(nodes ...*node) []lbr.Upstream {
	return lists.Map(nodes, func(n *node) lbr.Upstream { return lbr.Upstream{Address: n.addr} })
}
