package reconcile

import (
	"cmp"
	"maps"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/lists"
)

// Stored is one entry of the store: a committed state, or an expiry.
type Stored struct {
	events.Target
	Sequence uint64
	// ExpiredBelow is set in place of Target. Deletions below that sequence may no longer be stored.
	ExpiredBelow uint64
}

// Read takes the store's next entry.
func (s *State) Read(entry Stored) {
	s.position = entry.Sequence
	switch {
	case entry.ExpiredBelow > 0:
		s.expiredBelow = entry.ExpiredBelow
	case !entry.blank():
		s.Commit(entry.Target)
	}
}

// blank reports whether the entry tells nothing of a service.
func (e Stored) blank() bool { return e.State == nil && e.Revision == events.Revision{} }

// Snapshot is all that a store holds, in order.
type Snapshot []Stored

// index returns each service's last entry, and the last entry's sequence and expiry.
func (snapshot Snapshot) index() (byID map[string]*Stored, end Stored) {
	byID = make(map[string]*Stored, len(snapshot))
	for i, entry := range snapshot {
		end.Sequence, end.ExpiredBelow = entry.Sequence, max(end.ExpiredBelow, entry.ExpiredBelow)
		if !entry.blank() {
			byID[entry.ServiceID] = &snapshot[i]
		}
	}
	return byID, end
}

// Ahead returns a service that is served in a state that the store has not reached, which shows that the store has lost data.
func (s *State) Ahead(snapshot Snapshot) (serviceID string, found bool) {
	byID, end := snapshot.index()
	for _, id := range slices.Sorted(maps.Keys(s.services)) {
		svc := s.services[id]
		served, stored := svc.served.Revision, cmp.Or(byID[id], &Stored{})
		switch {
		case served.Generation <= stored.Revision.Generation:
		case stored.State != nil:
			return id, true
		case svc.servedAt < end.ExpiredBelow:
			// Its deletion has expired. One that a restore has lost was served from a later position.
		case served.Term > 0 && served.Generation <= end.ExpiredBelow && svc.servedAt <= end.Sequence:
			// It is being created, which starts from the generation of the expiry.
		default:
			return id, true
		}
	}
	return "", false
}

// Follow takes a snapshot of a store that the state is not [State.Ahead] of. It removes the services whose deletions have expired.
func (s *State) Follow(snapshot Snapshot) {
	byID, end := snapshot.index()
	for id, svc := range s.services {
		// A worker of the first release counts an id's generations from zero again once its deletion has expired.
		if stored, found := byID[id]; found && svc.wantedAt < end.ExpiredBelow && stored.Revision.Generation < svc.wanted.Revision.Generation {
			svc.served.Revision, svc.wanted.Revision, svc.command = events.Revision{}, events.Revision{}, nil
		}
	}
	for _, entry := range snapshot {
		s.Read(entry)
	}
	s.expiredBelow = end.ExpiredBelow
	for _, id := range slices.Sorted(maps.Keys(s.services)) {
		svc := s.services[id]
		if _, stored := byID[id]; stored || svc.wantedAt >= s.expiredBelow {
			continue
		}
		// It keeps its position, so that it still counts as expired if the removal is interrupted.
		at := svc.wantedAt
		s.Commit(events.Target{ServiceID: id, Revision: svc.wanted.Revision})
		svc.wantedAt, svc.servedAt, svc.command = at, min(svc.servedAt, at), nil
	}
}

// Forget drops what is known of the services whose deletions have expired. No command that old can still arrive.
func (s *State) Forget() {
	before := len(s.services)
	for id, svc := range s.deleted {
		inUse := svc.pending || svc.queued || svc.served.State != nil || svc.wanted.State != nil || len(svc.leaving) > 0
		if !inUse && svc.wantedAt < s.expiredBelow {
			delete(s.deleted, id)
			delete(s.services, id)
			s.mustSave = s.mustSave || s.unsaved[id] != nil
		}
	}
	if len(s.services) < before/2 {
		s.services, s.deleted = lists.Shrunk(s.services), lists.Shrunk(s.deleted)
	}
}
