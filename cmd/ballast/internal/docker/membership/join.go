package membership

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// listenTime is how long a container may refuse connections before it joins all the same. Load balancers may reach what this process cannot.
const listenTime = 30 * time.Second

// joinKey differs for each run of a container, and each of its addresses.
type joinKey struct {
	container, address string
	started            int64
}

type join struct {
	retry
	since, nextDial    time.Time
	dialing, listening bool
	// notBefore holds back a container that may be stopping, while the service has other upstreams.
	notBefore time.Time
	// restores is set if something else has removed the container's upstream.
	restores bool
}

// Dial asks whether a container accepts connections.
type Dial struct {
	Address string
	key     joinKey
}

// dueJoins returns the containers to add now. It dials those that must wait too, so that they can take over at once.
func (s *Service) dueJoins(now time.Time, diff difference, admitted admission, stored Stored, d *Decision) (due []arrival) {
	before, isDefining := s.joins, false
	for _, f := range s.open {
		isDefining = isDefining || f.adds && f.defines && admitted.defines
	}
	s.joins = map[joinKey]*join{}
	for _, a := range diff.unlisted {
		j := before[a.key()]
		if j == nil {
			j = s.newJoin(now, a, admitted)
		}
		s.joins[a.key()] = j
		for _, problem := range []string{admitted.problem(a.member, stored), j.problem()} {
			if problem != "" {
				d.Notices = append(d.Notices, Notice{a.name, problem})
			}
		}
		switch {
		case s.isBusy(a.upstream.Address, diff.leaving), !j.listens(now, a, d), !admitted.allows(a.member), isDefining:
		case now.Before(j.at):
			d.wakeAt(j.at)
		case now.Before(j.notBefore) && !admitted.defines:
			d.wakeAt(j.notBefore)
		default:
			due = append(due, a)
		}
	}
	return due
}

func (s *Service) newJoin(now time.Time, a arrival, admitted admission) *join {
	// A container that is still in service needs no dial, so its new address replaces the old with no gap.
	j := &join{since: now, listening: a.served || a.moved && len(s.open) == 0}
	j.restores = slices.ContainsFunc(s.settled, func(u lbr.Upstream) bool {
		return u.Address == a.upstream.Address && u.RequestID == a.upstream.RequestID
	})
	// Containers that find their service empty all join at once, so that none gets every call alone.
	if !j.listening && !admitted.defines {
		j.notBefore = a.mayStopUntil
	}
	return j
}

func (j *join) problem() string {
	switch {
	case j.refusal != "":
		return "Ballast has not added it, and will be asked again: " + j.refusal
	case j.restores:
		return "something else has removed its upstream, which is added again. To keep it out, stop it or use `ballast drain`. " +
			"If this repeats, look for a second `ballast docker` on this host"
	default:
		return ""
	}
}

// isBusy reports whether an address is being added, or its last container's removal has yet to be committed.
func (s *Service) isBusy(address string, leaving []departure) bool {
	f, isOpen := s.open[address]
	return f.adds || isOpen && slices.ContainsFunc(leaving, func(gone departure) bool { return gone.upstream.Address == address })
}

func (a arrival) key() joinKey { return joinKey{a.id, a.upstream.Address, a.started.UnixNano()} }

// listens reports whether a container need not wait for its port any longer, and otherwise has it dialed.
func (j *join) listens(now time.Time, a arrival, d *Decision) bool {
	switch {
	case j.listening:
		return true
	case now.Sub(j.since) >= listenTime && !a.survivor:
		// A survivor that has closed its port is still finishing its calls, so this is not for it.
		d.Notices = append(d.Notices, Notice{a.name, fmt.Sprintf("it joins, though %s has refused connections for %v; check %s, and that it listens on every interface", a.upstream.Address, listenTime, portLabel)})
		return true
	case j.dialing:
	case now.Before(j.nextDial):
		d.wakeAt(j.nextDial)
	default:
		j.dialing, d.Dials = true, append(d.Dials, Dial{a.upstream.Address, a.key()})
	}
	return false
}

// firstOfVersion picks the containers that set the definition: all with the newest one's labels, so that
// none gets every call alone. After a refusal they go one by one, since one of them may be the cause.
func (s *Service) firstOfVersion(joining []arrival) []arrival {
	if s.joins[joining[0].key()].refusal != "" {
		// The one that has been tried least goes first.
		return []arrival{slices.MinFunc(joining, func(a, b arrival) int { return cmp.Compare(s.joins[a.key()].delay, s.joins[b.key()].delay) })}
	}
	version := joining[0].labels.version
	return slices.DeleteFunc(joining, func(a arrival) bool { return a.labels.version != version || s.joins[a.key()].refusal != "" })
}

// Dialed records whether a container refused a connection. Any other failure says nothing about the container.
func (s *Service) Dialed(now time.Time, dial Dial, refused bool) {
	if j := s.joins[dial.key]; j != nil {
		j.dialing, j.listening = false, !refused
		j.nextDial = now.Add(min(50*time.Millisecond+now.Sub(j.since)/8, 5*time.Second))
	}
}
