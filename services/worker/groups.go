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

// groupResolver reads an agent of each group from the store, the first time a request names that group.
// Presences and requests have separate watchers. Without it, a request could be read before its group's
// first agent, and be refused for naming an unknown group.
type groupResolver struct {
	agents *store.Agents
	known  map[string]bool
}

func newGroupResolver(s *store.Store) groupResolver {
	return groupResolver{s.Agents, map[string]bool{}}
}

// resolve returns one agent for each of the request's groups that has not been resolved before.
func (g groupResolver) resolve(ctx context.Context, request *record.Request) (found []events.Presence, err error) {
	if request == nil || request.Body == nil {
		return nil, nil
	}
	for _, group := range request.Body.Service.Groups {
		if g.known[group] {
			continue
		}
		presence, err := g.agents.Latest(ctx, group)
		if errors.Is(err, jskv.ErrNotFound) {
			// One unknown group is enough to refuse the request.
			break
		} else if err != nil {
			return nil, fmt.Errorf("look up group %q: %w", group, err)
		}
		g.known[group], found = true, append(found, presence)
	}
	return found, nil
}
