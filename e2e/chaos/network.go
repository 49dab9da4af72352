package chaos

import (
	"net"
	"sync"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
)

// Network carries TCP between named ends on loopback, and can cut any pair apart.
//
// A cut link is silent, as a real one is: no connection is closed, and what was
// sent meanwhile arrives late, once the link is healed.
type Network struct {
	t testing.TB

	mu     sync.Mutex
	healed *sync.Cond
	cuts   map[[2]string]bool
}

// NewNetwork returns a network that lasts until the test ends.
func NewNetwork(t testing.TB) *Network {
	n := &Network{t: t, cuts: map[[2]string]bool{}}
	n.healed = sync.NewCond(&n.mu)
	t.Cleanup(n.Heal)
	return n
}

// Link returns the address on which from reaches to, which listens on target.
func (n *Network) Link(from, to, target string) string {
	addr := testenv.FreeAddr(n.t)
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go n.relay(near, pair(from, to), target)
		}
	}()
	return addr
}

// Cut silences the links between one end and some others.
func (n *Network) Cut(end string, others ...string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, other := range others {
		n.cuts[pair(end, other)] = true
	}
}

// Heal undoes every cut.
func (n *Network) Heal() {
	n.mu.Lock()
	defer n.mu.Unlock()
	clear(n.cuts)
	n.healed.Broadcast()
}

func pair(a, b string) [2]string { return [2]string{min(a, b), max(a, b)} }

func (n *Network) await(link [2]string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for n.cuts[link] {
		n.healed.Wait()
	}
}

func (n *Network) relay(near net.Conn, link [2]string, target string) {
	defer near.Close()
	n.await(link)
	far, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	go n.carry(near, far, link)
	n.carry(far, near, link)
}

func (n *Network) carry(to, from net.Conn, link [2]string) {
	defer to.Close()
	buffer := make([]byte, 32<<10)
	for {
		size, err := from.Read(buffer)
		n.await(link)
		if _, writeErr := to.Write(buffer[:size]); err != nil || writeErr != nil {
			return
		}
	}
}
