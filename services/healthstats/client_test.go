package healthstats_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/pkg/balancer"
	"github.com/ballast-lb/ballast/pkg/balancer/fleet"
	"github.com/ballast-lb/ballast/services/healthstats"
)

// join returns the balancer of a library client of the service "app", once it has nodes.
func (r *rig) join() *balancer.Balancer {
	r.t.Helper()
	b := balancer.New(nil, balancer.Config{})
	member, err := fleet.Join(r.server.Connect(), "app", b)
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(member.Leave)
	testenv.Eventually(r.t, func() error {
		if len(picks(b)) == 0 {
			return errors.New("the client has no nodes")
		}
		return nil
	})
	return b
}

// picks counts where 200 calls would go, and teaches the balancer nothing.
func picks(b *balancer.Balancer) map[string]int {
	counts := map[string]int{}
	for range 200 {
		if call, err := b.Pick(); err == nil {
			counts[call.Node()]++
			call.Done(balancer.Ignored)
		}
	}
	return counts
}

// spreadOver returns an error unless these nodes, and no others, get a fair share.
func spreadOver(b *balancer.Balancer, nodes ...string) error {
	counts := picks(b)
	used := maps.Clone(counts)
	maps.DeleteFunc(used, func(_ string, calls int) bool { return calls < 5 })
	if !slices.Equal(slices.Sorted(maps.Keys(used)), nodes) {
		return fmt.Errorf("calls go %v, want them spread over %v", counts, nodes)
	}
	return nil
}

func (r *rig) awaitSpread(b *balancer.Balancer, nodes ...string) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error { return spreadOver(b, nodes...) })
}

// awaitWarning has caller fail at a:1 until bystander, which has learned nothing itself, avoids it.
func (r *rig) awaitWarning(caller, bystander *balancer.Balancer) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		for range 50 {
			call, _ := caller.Pick()
			if call.Node() == "a:1" {
				call.Done(balancer.Failure)
			}
			call.Done(balancer.Success)
		}
		return spreadOver(bystander, "b:1")
	})
}

func TestClientsLearnFromEachOtherAcrossABrokerRestart(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.commit(service("app", "a:1", "b:1"))
	r.start(healthstats.Config{})
	caller, bystander := r.join(), r.join()
	r.awaitWarning(caller, bystander)

	// The weights go stale. The nodes stay, and each client has its own evidence.
	r.server.Stop()
	r.awaitSpread(bystander, "a:1", "b:1")
	r.awaitWarning(caller, caller)

	r.server.Restart()
	r.awaitWarning(caller, bystander)
}

func TestClientsFollowMembership(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.commit(service("app", "a:1"))
	stop := r.start(healthstats.Config{})
	r.awaitEven(r.stored("app"), "a:1")
	late := r.join()

	r.commit(service("app", "b:1", "c:1"))
	r.awaitSpread(late, "b:1", "c:1")

	// A deletion gets through though nobody announced it and the bucket is gone.
	stop()
	r.commit(service("app"))
	r.server.Restart()
	r.start(healthstats.Config{})
	r.awaitSpread(late)
}

func TestAReplacedStoreTakesNoNodeAway(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.commit(service("app", "a:1"))
	r.start(healthstats.Config{})
	client := r.join()

	// A request for an unknown service leaves a record like that of a deleted one.
	r.server.Wipe()
	r.commit(service("app"))
	r.awaitEven(r.stored("app"))
	reports := 0
	outcomes, err := r.conn.SubscribeSync("ballast.outcomes.app")
	if err != nil {
		t.Fatal(err)
	}
	// By its fourth report the client has been back for long enough to have read that record.
	testenv.Eventually(t, func() error {
		if err := spreadOver(client, "a:1"); err != nil {
			t.Fatal(err)
		}
		if reports, _, _ = outcomes.Pending(); reports < 4 {
			return fmt.Errorf("the client has sent %d reports", reports)
		}
		return nil
	})

	r.commit(service("app", "b:1"))
	r.awaitSpread(client, "b:1")
}
