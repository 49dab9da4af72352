package machine_test

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/worker/internal/machine"
)

// rig drives a machine whose one agent and whose store answer at once.
type rig struct {
	machine  *machine.Machine
	agent    events.AgentKey
	sequence uint64
	ended    map[lbr.State]int
}

func newRig() *rig {
	r := &rig{agent: events.AgentKey{Group: "a", Instance: "1"}, ended: map[lbr.State]int{}}
	config := machine.Config{Timeout: time.Minute, DrainTimeout: time.Minute, Attempts: 1, MaxPayload: 8 << 20}
	agents := []events.Presence{{Agent: r.agent, Name: "1", Liveness: events.Live, Sequence: 1}}
	r.machine = machine.New(config, epoch, machine.Snapshot{Term: 1, Agents: agents})
	return r
}

// swap posts a request that adds one address and removes another, as Singularity would.
func (r *rig) swap(serviceID, group, add, remove string) (requestID string) {
	r.sequence++
	body := &lbr.Request{
		ID:                   strconv.FormatUint(r.sequence, 10),
		Action:               lbr.Update,
		Service:              lbr.Service{ID: serviceID, BasePath: "/" + serviceID, Groups: []string{group}},
		AddUpstreams:         []lbr.Upstream{{Address: add}},
		RemoveUpstreams:      []lbr.Upstream{{Address: remove}},
		NoDuplicateUpstreams: true,
	}
	r.machine.Accept(epoch, record.Request{ID: body.ID, ServiceID: serviceID, Body: body, Sequence: r.sequence})
	return body.ID
}

func (r *rig) settle() {
	for {
		effects := r.machine.Advance(epoch)
		if len(effects.Commands)+len(effects.Commits)+len(effects.Results) == 0 {
			return
		}
		for _, command := range effects.Commands {
			r.machine.OnReport(events.Report{Agent: r.agent, ServiceID: command.ServiceID, Revision: command.Revision})
		}
		for _, commit := range effects.Commits {
			r.machine.Committed(epoch, commit)
		}
		for _, result := range effects.Results {
			r.ended[result.State]++
			r.machine.Finished(result.RequestID)
		}
	}
}

func (r *rig) expect(b *testing.B, state lbr.State, count int) {
	b.Helper()
	if r.ended[state] != count {
		b.Fatalf("requests ended %v, want %d %s", r.ended, count, state)
	}
}

// BenchmarkChange times one upstream change with noDuplicateUpstreams, from
// acceptance to result. It should not depend on the number of services.
func BenchmarkChange(b *testing.B) {
	for _, services := range []int{10, 10_000} {
		b.Run(fmt.Sprintf("services=%d", services), func(b *testing.B) {
			r := newRig()
			for i := range services * 10 {
				r.swap("s"+strconv.Itoa(i%services), "a", "u"+strconv.Itoa(i), "none")
			}
			r.settle()
			add, remove := "x", "y"
			b.ReportAllocs()
			for b.Loop() {
				r.swap("s0", "a", add, remove)
				r.settle()
				add, remove = remove, add
			}
			r.expect(b, lbr.Success, int(r.sequence))
		})
	}
}

// BenchmarkBurst queues many requests for one service before any has ended.
// The time per request should not depend on their number.
func BenchmarkBurst(b *testing.B) {
	addresses := []string{"x", "y"}
	for _, burst := range []struct {
		ending lbr.State
		group  string
	}{{lbr.Success, "a"}, {lbr.Invalid, "unknown"}, {lbr.Canceled, "a"}} {
		for _, size := range []int{10_000, 100_000} {
			b.Run(fmt.Sprintf("%s/requests=%d", burst.ending, size), func(b *testing.B) {
				for b.Loop() {
					r := newRig()
					ids := make([]string, size)
					for i := range ids {
						ids[i] = r.swap("web", burst.group, addresses[i%2], addresses[(i+1)%2])
					}
					if burst.ending == lbr.Canceled {
						for _, id := range ids {
							r.machine.Cancel(epoch, id)
						}
					}
					r.settle()
					r.expect(b, burst.ending, size)
				}
				b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*size), "ns/request")
			})
		}
	}
}
