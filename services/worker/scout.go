package worker

import (
	"context"
	"errors"
	"fmt"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// scout asks the store about each group before the machine first meets it.
// Presences come by a feed of their own, so a request could otherwise overtake
// its group's first agent, and be refused for naming an unknown group.
type scout struct {
	store *store.Store
	known map[string]bool
}

func newScout(s *store.Store) scout { return scout{store: s, known: map[string]bool{}} }

// agentsFor returns an agent of each of the request's groups that is new to the scout.
func (s scout) agentsFor(ctx context.Context, request *record.Request) (found []events.Presence, err error) {
	if request == nil || request.Body == nil {
		return nil, nil
	}
	for _, group := range request.Body.Service.Groups {
		if s.known[group] {
			continue
		}
		presence, err := s.store.Agents.Latest(ctx, group)
		if errors.Is(err, jskv.ErrNotFound) {
			// One unknown group is enough to refuse the request.
			break
		} else if err != nil {
			return nil, fmt.Errorf("look up group %q: %w", group, err)
		}
		s.known[group], found = true, append(found, presence)
	}
	return found, nil
}
