package reconcile

import (
	"testing"

	"github.com/ballast-lb/ballast/events"
)

func entry(sequence uint64, id string, generation uint64, state *events.Desired) Stored {
	return Stored{Target: committed(id, generation, state), Sequence: sequence}
}

func TestACompactedStoreIsToldFromOneThatHasLostData(t *testing.T) {
	web := state("web", "/web", "a:1")
	expiry := func(below uint64) Stored { return Stored{Sequence: 60, ExpiredBelow: below} }
	commit, command := events.Revision{Generation: 5}, events.Revision{Generation: 20, Term: 1, Step: 1}
	for _, c := range []struct {
		name     string
		revision events.Revision
		position uint64
		store    Snapshot
		want     string
	}{
		{"its deletion has expired", commit, 30, Snapshot{expiry(31)}, "removed"},
		{"the journal has only its command", events.Revision{Term: 1, Step: 1}, 30, Snapshot{expiry(31)}, "removed"},
		{"the journal is of the first release", commit, 0, Snapshot{expiry(31)}, "removed"},
		{"its id has since had a refused request", commit, 30, Snapshot{entry(50, "web", 0, nil), expiry(31)}, "removed"},
		{"the first release has made and deleted it again", commit, 30, Snapshot{expiry(31), entry(70, "web", 2, nil)}, "removed"},
		{"it has been made again", commit, 30, Snapshot{entry(50, "web", 32, web), expiry(31)}, "served"},
		{"it is being created", command, 40, Snapshot{expiry(20)}, "served"},
		{"it is being created after a deletion", command, 40, Snapshot{entry(35, "web", 3, nil), expiry(20)}, "served"},
		{"the store is empty", commit, 30, nil, "ahead"},
		{"it came after all that has expired", commit, 30, Snapshot{expiry(30)}, "ahead"},
		{"its command came after the store's end", command, 70, Snapshot{expiry(20)}, "ahead"},
		{"the store has an older state", commit, 30, Snapshot{entry(10, "web", 4, web), expiry(31)}, "ahead"},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRig(t, Served{Target: events.Target{ServiceID: "web", Revision: c.revision, State: web}, Position: c.position})
			got := "ahead"
			if _, ahead := r.Ahead(c.store); !ahead {
				r.Follow(c.store)
				r.run()
				got = map[bool]string{true: "removed", false: "served"}[len(r.serving) == 0]
				if _, ahead := r.Ahead(c.store); ahead {
					t.Error("it would not follow the same store again")
				}
			}
			if got != c.want {
				t.Errorf("got %s, want %s", got, c.want)
			}
		})
	}
}

func TestOnlyExpiredDeletionsAreForgotten(t *testing.T) {
	r, elsewhere := newRig(t), state("elsewhere", "/elsewhere")
	elsewhere.Service.Groups = []string{"other"}
	r.Follow(Snapshot{
		entry(1, "kept", 1, state("kept", "/kept", "a:1")), entry(2, "elsewhere", 1, elsewhere),
		entry(3, "old", 2, nil), entry(4, "recent", 2, nil), entry(5, "never", 0, nil),
		{Sequence: 6, ExpiredBelow: 4},
	})
	r.run()
	r.Forget()
	if len(r.services) != 3 || r.services["old"] != nil || r.services["never"] != nil {
		t.Errorf("it still knows %v", r.services)
	}
	r.expect("kept /kept a:1")
}
