package worker

import (
	"testing"
	"time"

	"github.com/ballast-lb/ballast/events"
)

func TestAnAgentIsSupersededOnlyIfItCannotBeRouting(t *testing.T) {
	t.Parallel()
	start := time.Unix(1_000_000, 0)
	type presence = events.Presence
	sameSocket := func(old, next *presence) { next.Socket, next.BoundAt = old.Socket, start }
	rebooted := func(old, next *presence) { old.Liveness, next.Replaces = events.Lost, []string{"old"} }
	diverged := func(old, next *presence) { sameSocket(old, next); old.Liveness, old.Diverged = events.Lost, "replaced" }
	for name, c := range map[string]struct {
		arrange func(old, next *presence)
		want    bool
	}{
		"only the name is the same":    {func(old, _ *presence) { old.Liveness = events.Lost }, false},
		"its socket was free":          {sameSocket, true},
		"its socket was not free":      {func(old, next *presence) { next.Socket = old.Socket }, false},
		"it has been heard since":      {func(old, next *presence) { sameSocket(old, next); old.SeenAt = next.SeenAt }, false},
		"it is finishing its calls":    {func(old, next *presence) { sameSocket(old, next); old.Liveness = events.Leaving }, false},
		"it has finished its calls":    {func(old, next *presence) { sameSocket(old, next); old.Liveness = events.Gone }, true},
		"it diverged, and just wrote":  {diverged, false},
		"it diverged, and is silent":   {func(old, next *presence) { diverged(old, next); next.SeenAt = start.Add(time.Minute) }, true},
		"the system runs both":         {func(old, next *presence) { old.Socket = ""; sameSocket(old, next) }, false},
		"its host has rebooted":        {rebooted, true},
		"its copy says so, too soon":   {func(old, next *presence) { rebooted(old, next); old.Liveness = events.Live }, false},
		"it outlived its copy's start": {func(old, next *presence) { rebooted(old, next); old.SeenAt = next.SeenAt }, false},
		"its copy has another name":    {func(old, next *presence) { rebooted(old, next); next.Name = "lb-2" }, false},
		"it has changed groups":        {func(_, next *presence) { next.Agent = events.AgentKey{Group: "b", Instance: "old"} }, true},
	} {
		old := presence{Agent: events.AgentKey{Group: "a", Instance: "old"}, Name: "lb", Liveness: events.Live, Socket: "socket", SeenAt: start.Add(-time.Second), Sequence: 1}
		next := presence{Agent: events.AgentKey{Group: "a", Instance: "next"}, Name: "lb", Liveness: events.Live, Since: start, SeenAt: start.Add(time.Second), Sequence: 2}
		c.arrange(&old, &next)
		w := watchdog{agents: map[events.AgentKey]lastSeen{old.Agent: {presence: old}, next.Agent: {presence: next}}}
		found := w.superseded()
		if got := len(found) == 1 && found[0].Agent == old.Agent && found[0].Retired; got != c.want || len(found) > 1 {
			t.Errorf("%s: got %+v", name, found)
		}
	}
}

func TestALostAgentNeverCountsAsGoneByItself(t *testing.T) {
	t.Parallel()
	w, start := newWatchdog(time.Second, time.Second), time.Unix(1_000_000, 0)
	w.observe(start, events.Presence{Liveness: events.Lost, Sequence: 1})
	if found := w.overdue(start.Add(24 * time.Hour)); len(found) > 0 {
		t.Errorf("got %+v", found)
	}
}

func TestASilentAgentThatIsLeavingIsGoneOnlyOnceItsCallsMustHaveEnded(t *testing.T) {
	t.Parallel()
	w, start := newWatchdog(20*time.Second, 30*time.Second), time.Unix(1_000_000, 0)
	w.observe(start, events.Presence{Liveness: events.Leaving, Sequence: 1})
	early, late := w.overdue(start.Add(25*time.Second)), w.overdue(start.Add(31*time.Second))
	if len(early) > 0 || len(late) != 1 || late[0].Liveness != events.Gone {
		t.Errorf("got %+v, and then %+v", early, late)
	}
}
