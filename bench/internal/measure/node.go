package measure

import (
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/ballast-lb/ballast/bench/internal/rig"
)

// fault is what ails a node. The zero value is good health.
type fault struct {
	name string
	down bool
	// errors is the share of calls that get a 500.
	errors float64
	// delay is added to each call.
	delay time.Duration
	// end is when a scenario heals the node.
	end time.Duration
}

// node is a backend that can fall ill. It answers with its own address.
type node struct {
	addr   string
	fault  atomic.Pointer[fault]
	server *http.Server // nil while it is down
}

func startNode(lab *rig.Lab) (*node, error) {
	n := &node{}
	if err := lab.FreeAddrs(&n.addr); err != nil {
		return nil, err
	}
	lab.Defer(n.stop)
	return n, n.suffer(fault{})
}

func (n *node) suffer(f fault) error {
	if n.fault.Store(&f); f.down {
		n.stop()
	}
	if f.down || n.server != nil {
		return nil
	}
	listener, err := net.Listen("tcp", n.addr)
	if err != nil {
		return err
	}
	server := &http.Server{Handler: n}
	go func() { _ = server.Serve(listener) }()
	n.server = server
	return nil
}

// stop cuts open calls too, as the death of a process does.
func (n *node) stop() {
	if n.server != nil {
		_ = n.server.Close()
		n.server = nil
	}
}

func (n *node) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	const shortest, spread = 5 * time.Millisecond, 10 * time.Millisecond
	f := n.fault.Load()
	if rig.Sleep(r.Context(), shortest+rand.N(spread)+f.delay) != nil {
		panic(http.ErrAbortHandler)
	}
	if rand.Float64() < f.errors {
		w.WriteHeader(http.StatusInternalServerError)
	}
	_, _ = io.WriteString(w, n.addr)
}
