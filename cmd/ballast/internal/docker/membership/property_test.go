package membership

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

var seeds = flag.Uint64("seeds", 100, "how many random histories to run")

// history is two hosts that feed one service while containers come and go, requests are slow, refused or lost, and the processes restart.
type history struct {
	*world
	random   *rand.Rand
	machines []*machine
	created  int
}

func TestAnyHistoryEndsWithTheReadyContainersListed(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			h := &history{world: newWorld(t), random: rand.New(rand.NewPCG(seed, 0))}
			byHand := seed%4 == 0
			if byHand {
				h.addByHand("10.0.0.1")
			}
			for _, name := range []string{"one", "two"} {
				m := h.machine(name)
				m.check = func(r *Request) { h.checkRequest(m, r) }
				h.machines = append(h.machines, m)
			}
			h.held, h.refuses = true, func(r *Request) bool { return !r.OnlyRemoves() && h.random.IntN(5) == 0 }
			for range 60 {
				m := h.machines[h.random.IntN(2)]
				h.disturb(m)
				m.act()
				h.checkRemovalsAreSent(m)
			}
			h.settle()
			h.checkEnd(byHand)
		})
	}
}

func (h *history) disturb(m *machine) {
	ids := slices.Sorted(maps.Keys(m.containers))
	switch action := h.random.IntN(12); {
	case action < 3 || len(ids) == 0:
		// Both hosts draw from the same few addresses.
		ip := fmt.Sprint("10.0.0.", 1+h.random.IntN(6))
		for id, c := range m.containers {
			if c.Networks["bridge"].String() == ip {
				m.remove(id)
			}
		}
		h.created++
		m.run(fmt.Sprint("c", h.created), ip, []string{".path=/", ".path=/", ".path=/", ".path=/new", ".path=bad"}[h.random.IntN(5)])
	case action == 3:
		m.remove(ids[h.random.IntN(len(ids))])
	case action == 4:
		m.change(ids[h.random.IntN(len(ids))], func(c *Container) { c.Unhealthy = !c.Unhealthy })
	case action == 5:
		m.change(ids[h.random.IntN(len(ids))], func(c *Container) { c.Running, c.Started = !c.Running, h.now })
	case action == 6:
		m.restart()
	case action == 7 && len(h.queue) > 0:
		// The answer is lost, and the request takes effect all the same.
		last := &h.queue[len(h.queue)-1]
		last.sender.Lost(last.Request)
		last.sender = NewService("web", nil)
	case action == 8:
		h.pass(time.Duration(h.random.IntN(3000)) * time.Millisecond)
	default:
		for range h.random.IntN(len(h.queue) + 1) {
			h.finish()
		}
	}
}

func (m *machine) readyAt(address string) (Container, bool) {
	for _, c := range m.containers {
		if c.Running && !c.Unhealthy && c.Labels[pathLabel] != "bad" && c.Networks["bridge"].String()+":80" == address {
			return c, true
		}
	}
	return Container{}, false
}

func (h *history) checkRequest(m *machine, r *Request) {
	for _, upstream := range h.stored.Upstreams {
		isIt := func(u lbr.Upstream) bool { return u.Address == upstream.Address }
		removed := slices.ContainsFunc(r.RemoveUpstreams, isIt)
		if !m.host.Owns(upstream) && (removed || slices.ContainsFunc(r.AddUpstreams, isIt)) {
			h.t.Fatalf("%s touches %+v", describe(r), upstream)
		}
		if r.defines && !removed && h.stored.Service.BasePath != r.Service.BasePath && !m.isBeingRemoved(upstream) {
			h.t.Fatalf("%s changes the path under %+v", describe(r), upstream)
		}
		if c, ready := m.readyAt(upstream.Address); removed && ready && c.ID == markOf(upstream).container {
			h.t.Fatalf("%s removes a ready container", describe(r))
		}
	}
	for _, upstream := range r.AddUpstreams {
		if c, ready := m.readyAt(upstream.Address); !ready || c.ID != markOf(upstream).container {
			h.t.Fatalf("%s adds a container that is not ready", describe(r))
		}
	}
}

func (m *machine) isBeingRemoved(upstream lbr.Upstream) bool {
	return slices.ContainsFunc(m.queue, func(r queued) bool {
		return slices.ContainsFunc(r.RemoveUpstreams, func(u lbr.Upstream) bool { return u.Address == upstream.Address })
	})
}

func (h *history) checkRemovalsAreSent(m *machine) {
	for _, upstream := range h.stored.Upstreams {
		if _, ready := m.readyAt(upstream.Address); m.host.Owns(upstream) && !ready && !m.isBeingRemoved(upstream) {
			h.t.Fatalf("nothing removes %+v", upstream)
		}
	}
}

// settle lets every request succeed, after which there must be no more.
func (h *history) settle() {
	h.held, h.refuses = false, func(*Request) bool { return false }
	for round := range 4 {
		h.pass(longestRetry)
		for _, m := range h.machines {
			if sent := m.act(); round == 3 && len(sent) > 0 {
				h.t.Fatalf("%s still sends %q", m.name, sent)
			}
		}
	}
}

func (h *history) checkEnd(byHand bool) {
	listed := map[string]lbr.Upstream{}
	for _, upstream := range h.stored.Upstreams {
		listed[upstream.Address] = upstream
	}
	if byHand && listed["10.0.0.1:80"].RequestID != "by-hand" {
		h.t.Errorf("the upstream by hand is now %+v", listed["10.0.0.1:80"])
	}
	for _, m := range h.machines {
		for i := range 6 {
			address := fmt.Sprint("10.0.0.", i+1, ":80")
			upstream, isListed := listed[address]
			switch c, ready := m.readyAt(address); {
			case m.host.Owns(upstream) && (!ready || c.ID != markOf(upstream).container):
				h.t.Errorf("%+v is an orphan", upstream)
			case ready && !isListed:
				// Only other labels than the service's may keep it out.
				m.tells(c.ID, "it waits")
				if !byHand && c.Labels[pathLabel] == h.stored.Service.BasePath {
					h.t.Errorf("%s has the service's labels, and is not listed", c.ID)
				}
			}
		}
	}
}
