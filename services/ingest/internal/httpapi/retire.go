package httpapi

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/requests"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// divergedAndRunning returns those of the agents that are lost only because they do not follow the store.
// Retiring or forgetting one would keep results from naming it until its next write.
func divergedAndRunning(ctx context.Context, s *store.Store, agents []events.Presence) (map[events.AgentKey]bool, error) {
	running := map[events.AgentKey]bool{}
	for _, agent := range agents {
		if agent.Diverged != "" && agent.Liveness == events.Lost {
			written, err := s.Agents.Written(ctx, agent.Agent)
			if err != nil {
				return nil, err
			}
			running[agent.Agent] = time.Since(written) < record.DivergedSilence
		}
	}
	return running, nil
}

// retire retires a group's agents or, with ?agent=, those of one name. It returns them as they were.
func retire(ctx context.Context, s *store.Store, r *http.Request) ([]agentView, error) {
	group, name, byName := r.PathValue("group"), r.URL.Query().Get("agent"), r.URL.Query().Has("agent")
	agents, err := s.Agents.List(ctx, group)
	if err != nil {
		return nil, err
	}
	if len(agents) == 0 {
		return nil, requests.NotFoundError{Kind: "group", ID: group}
	}
	agents = slices.DeleteFunc(agents, func(agent events.Presence) bool { return byName && agent.Name != name })
	if len(agents) == 0 {
		return nil, requests.NotFoundError{Kind: "agent", ID: group + "/" + name}
	}
	diverged, err := divergedAndRunning(ctx, s, agents)
	if err != nil {
		return nil, err
	}
	running := func(agent events.Presence) bool {
		return agent.Liveness == events.Live || agent.Liveness == events.Leaving || diverged[agent.Agent]
	}
	stopped := slices.DeleteFunc(slices.Clone(agents), func(agent events.Presence) bool { return running(agent) || agent.Retired })
	// A stopped agent may share its name with one that runs.
	if i := slices.IndexFunc(agents, running); i >= 0 && (!byName || len(stopped) == 0) {
		if diverged[agents[i].Agent] {
			return nil, apierror.New(http.StatusConflict, fmt.Sprintf("agent %s/%s runs, and does not follow this store; make it adopt the store, "+
				"or stop it first, and if it has died, wait for %v", group, agents[i].Name, record.DivergedSilence))
		}
		return nil, apierror.New(http.StatusConflict, fmt.Sprintf("agent %s/%s is %s; stop it first, and if it has died, wait until it is lost",
			group, agents[i].Name, agents[i].Liveness))
	}
	for _, agent := range stopped {
		if err := s.Agents.UpdatePresence(ctx, agent.AsRetired()); err != nil {
			return nil, err
		}
	}
	return lists.Map(stopped, viewOfKnownAgent), nil
}
