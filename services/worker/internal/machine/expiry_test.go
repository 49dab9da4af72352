package machine_test

import (
	"fmt"
	"testing"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/worker/internal/machine"
)

// Ten times the agents should take about ten times as long.
func BenchmarkLoadAgents(b *testing.B) {
	for _, count := range []int{1_000, 10_000} {
		var snapshot machine.Snapshot
		for i := range count {
			name := fmt.Sprint("lb-", i)
			snapshot.Agents = append(snapshot.Agents, events.Presence{
				Agent: events.AgentKey{Group: "edge", Instance: name}, Name: name, Liveness: events.Gone, Sequence: uint64(i + 1),
			})
		}
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			for b.Loop() {
				machine.New(machine.Config{}, epoch, snapshot)
			}
		})
	}
}
