package situation

import (
	"net"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"
)

// A call carries its own random numbers: a multiple of the service time, and one from 0 to 1 that decides whether it fails.
const costHeader, luckHeader = "Call-Cost", "Call-Luck"

// fragileSlowdown is how much slower a fragile node is with a queue about to crash it.
const fragileSlowdown = 0.3

// fault is what ails a node. The zero value is good health.
type fault struct {
	status   int           // answers every call at once, unless zero
	errors   float64       // the share of calls that get a 500 after being served
	slowdown float64       // multiplies the service time, unless zero
	delay    time.Duration // adds to each call, and uses no worker
}

// Node is an HTTP server with some workers and a queue. It serves calls in order, even those whose caller has left.
// It keeps to a schedule that it works out, so that a busy machine's late timers take none of its capacity.
type Node struct {
	// Addr is the host:port that it listens on.
	Addr      string
	situation Situation

	mu       sync.Mutex
	server   *http.Server
	stopped  bool
	freeAt   []time.Time // for each worker
	queue    []time.Time // when each waiting call will start, in order
	fault    fault
	from, to time.Time // of the fault
}

// StartNode runs one of the situation's nodes on addr, until it is stopped.
func (s Situation) StartNode(addr string) (*Node, error) {
	n := &Node{Addr: addr, situation: s}
	return n, n.listen()
}

// Stop ends the node and cuts its calls.
func (n *Node) Stop() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.stopped = true
	if n.server != nil {
		_ = n.server.Close()
	}
}

func (n *Node) listen() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.stopped {
		return nil
	}
	listener, err := net.Listen("tcp", n.Addr)
	if err != nil {
		return err
	}
	server := &http.Server{Handler: http.HandlerFunc(n.serve)}
	n.server, n.freeAt, n.queue = server, make([]time.Time, n.situation.workers), nil
	go func() { _ = server.Serve(listener) }()
	return nil
}

func (n *Node) planFault(f fault, from, to time.Time) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.fault, n.from, n.to = f, from, to
}

func (n *Node) serve(w http.ResponseWriter, r *http.Request) {
	cost, _ := strconv.ParseFloat(r.Header.Get(costHeader), 64)
	luck, _ := strconv.ParseFloat(r.Header.Get(luckHeader), 64)
	status, ready := n.schedule(time.Now(), cost, luck)
	if status == 0 || !sleep(r.Context(), time.Until(ready)) {
		panic(http.ErrAbortHandler)
	}
	w.WriteHeader(status)
}

// schedule returns a call's status and when to answer with it. The status is zero if the node has crashed.
func (n *Node) schedule(now time.Time, cost, luck float64) (int, time.Time) {
	n.mu.Lock()
	defer n.mu.Unlock()
	var f fault
	if now.After(n.from) && now.Before(n.to) {
		f = n.fault
	}
	if f.status != 0 {
		return f.status, now
	}
	n.queue = slices.DeleteFunc(n.queue, now.After)
	if limit := n.situation.crashQueue; limit > 0 {
		if n.server == nil || len(n.queue) >= limit {
			n.crash()
			return 0, now
		}
		cost *= 1 + fragileSlowdown*float64(len(n.queue))/float64(limit)
	}

	worker := slices.Index(n.freeAt, slices.MinFunc(n.freeAt, time.Time.Compare))
	start := now
	if n.freeAt[worker].After(now) {
		start = n.freeAt[worker]
		n.queue = append(n.queue, start)
	}
	n.freeAt[worker] = start.Add(time.Duration(cost * max(f.slowdown, 1) * float64(n.situation.service)))
	if luck < f.errors {
		return http.StatusInternalServerError, n.freeAt[worker]
	}
	return http.StatusOK, n.freeAt[worker].Add(f.delay)
}

// crash cuts every call and refuses connections for a while, as the death of a process does.
func (n *Node) crash() {
	if n.server != nil {
		_ = n.server.Close()
		n.server = nil
		time.AfterFunc(n.situation.crash, func() { _ = n.listen() }) // If it cannot listen, it stays down and its calls fail.
	}
}
