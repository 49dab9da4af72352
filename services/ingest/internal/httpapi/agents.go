package httpapi

import (
	"context"
	"net/http"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/ingest/internal/lists"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// agentView is an agent in Baragon's shape. Its cloud fields are always empty.
type agentView struct {
	BaseAgentURI   string            `json:"baseAgentUri"`
	AgentID        string            `json:"agentId"`
	Domain         *string           `json:"domain"`
	EC2            struct{}          `json:"ec2"`
	GCloud         *struct{}         `json:"gcloud"`
	ExtraAgentData map[string]string `json:"extraAgentData"`
	BatchEnabled   bool              `json:"batchEnabled"`
	LastSeenAt     int64             `json:"lastSeenAt,omitempty"`
	// Behind counts the services that the agent, when last seen, did not yet serve as told.
	Behind int `json:"behind"`
	// LagMS is how old the oldest such change was then.
	LagMS int64 `json:"lagMs"`
}

func viewOfAgent(agent events.Presence) agentView {
	return agentView{
		BaseAgentURI: agent.URL, AgentID: agent.Name, Domain: orNull(agent.DefaultDomain), BatchEnabled: true,
		ExtraAgentData: map[string]string{"driver": agent.Driver, "liveness": string(agent.Liveness)},
		Behind:         agent.Behind, LagMS: agent.LagMS,
	}
}

func getLiveAgents(ctx context.Context, s *store.Store, r *http.Request) ([]agentView, error) {
	agents, err := s.Agents.List(ctx, r.PathValue("group"))
	return lists.Map(slices.DeleteFunc(agents, func(agent events.Presence) bool { return agent.Liveness != events.Live }), viewOfAgent), err
}

func getHosts(ctx context.Context, s *store.Store, r *http.Request) ([]string, error) {
	agents, err := getLiveAgents(ctx, s, r)
	return lists.Map(agents, func(agent agentView) string { return agent.BaseAgentURI }), err
}

func getKnownAgents(ctx context.Context, s *store.Store, r *http.Request) ([]agentView, error) {
	agents, err := s.Agents.List(ctx, r.PathValue("group"))
	return lists.Map(slices.DeleteFunc(agents, func(agent events.Presence) bool { return agent.Unlisted }), func(agent events.Presence) agentView {
		view := viewOfAgent(agent)
		view.LastSeenAt = agent.SeenAt.UnixMilli()
		return view
	}), err
}

// forgetAgent also ends the warnings about an agent that is lost. A live one stays live, since it still serves.
func forgetAgent(ctx context.Context, s *store.Store, r *http.Request) error {
	agents, err := s.Agents.List(ctx, r.PathValue("group"))
	for _, agent := range agents {
		if err != nil || agent.Name != r.PathValue("agentId") {
			continue
		}
		agent.Unlisted = true
		if agent.Liveness == events.Lost {
			agent.Liveness = events.Gone
		}
		err = s.Agents.UpdatePresence(ctx, agent)
	}
	return err
}
