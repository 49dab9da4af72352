package httpapi

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/requests"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// groupView is a group in Baragon's shape. Its cloud fields are always empty.
type groupView struct {
	Name             string      `json:"name"`
	Domain           *string     `json:"domain"`
	DefaultDomain    *string     `json:"defaultDomain"`
	Domains          []string    `json:"domains"`
	DomainAliases    struct{}    `json:"domainAliases"`
	TrafficSources   [0]struct{} `json:"trafficSources"`
	Sources          [0]struct{} `json:"sources"`
	MinHealthyAgents int         `json:"minHealthyAgents"`
}

func viewOfGroup(agents []events.Presence) groupView {
	latest := record.Representative(agents)
	domain := orNull(latest.DefaultDomain)
	return groupView{
		Name: latest.Agent.Group, Domain: domain, DefaultDomain: domain,
		Domains: append([]string{}, latest.Domains...), MinHealthyAgents: 1,
	}
}

func orNull(text string) *string {
	if text == "" {
		return nil
	}
	return &text
}

func getGroups(ctx context.Context, s *store.Store, _ *http.Request) ([]groupView, error) {
	agents, err := s.Agents.List(ctx, "")
	agents = slices.DeleteFunc(agents, isRetired)
	groups := []groupView{}
	for len(agents) > 0 {
		end := 1
		for end < len(agents) && agents[end].Agent.Group == agents[0].Agent.Group {
			end++
		}
		groups, agents = append(groups, viewOfGroup(agents[:end])), agents[end:]
	}
	return groups, err
}

func getGroup(ctx context.Context, s *store.Store, r *http.Request) (groupView, error) {
	agents, err := s.Agents.List(ctx, r.PathValue("group"))
	agents = slices.DeleteFunc(agents, isRetired)
	if err == nil && len(agents) == 0 {
		err = jskv.ErrNotFound
	}
	if err != nil {
		return groupView{}, requests.OrNotFound(err, "group", r.PathValue("group"))
	}
	return viewOfGroup(agents), nil
}

// getGroupNames lists all that a request may name as a group, so aliases too.
func getGroupNames(ctx context.Context, s *store.Store, r *http.Request) ([]string, error) {
	groups, err := getGroups(ctx, s, r)
	if err != nil {
		return nil, err
	}
	aliases, err := s.Config.Aliases(ctx)
	return lists.Union(lists.Map(groups, func(g groupView) string { return g.Name }), lists.Map(aliases, func(a record.Alias) string { return a.Name })), err
}

func getTargetCount(ctx context.Context, s *store.Store, r *http.Request) (int, error) {
	group, err := s.Config.Group(ctx, r.PathValue("group"))
	if errors.Is(err, jskv.ErrNotFound) {
		return 1, nil
	}
	return group.TargetCount, err
}

func setTargetCount(ctx context.Context, s *store.Store, r *http.Request) (int, error) {
	name := r.PathValue("group")
	if err := checkGroupName("the group's name", name); err != nil {
		return 0, err
	}
	count, err := strconv.ParseUint(r.URL.Query().Get("count"), 10, 16)
	if err != nil {
		return 0, apierror.New(http.StatusBadRequest, "this call needs ?count=, a whole number from 0 to 65535")
	}
	return int(count), s.Config.SaveGroup(ctx, record.Group{Name: name, TargetCount: int(count)})
}

func checkGroupName(what, name string) error {
	if err := limit.CheckGroupName(name); err != nil {
		return apierror.New(http.StatusBadRequest, fmt.Sprintf("%s %v", what, err))
	}
	return nil
}

func getBasePaths(ctx context.Context, s *store.Store, r *http.Request) ([]string, error) {
	locks, err := s.State.Locks(ctx, r.PathValue("group"))
	return lists.Map(locks, func(lock record.Lock) string { return lock.Route.Domain + lock.Route.Path }), err
}

// lockOwner takes the lock's name in Baragon's form: the domain, if there is one, and then the path.
func lockOwner(ctx context.Context, s *store.Store, r *http.Request) (serviceID string, err error) {
	key, err := requiredParam(r, "basePath")
	if err != nil {
		return "", err
	}
	domain, path, _ := strings.Cut(key, "/")
	route := events.Route{Group: r.PathValue("group"), Domain: strings.ToLower(domain), Path: "/" + path}
	if agents, err := s.Agents.List(ctx, route.Group); err != nil {
		return "", err
	} else if len(agents) > 0 && record.Representative(agents).DefaultDomain == route.Domain {
		route.Domain = ""
	}
	serviceID, err = s.State.LockOwner(ctx, route)
	return serviceID, requests.OrNotFound(err, "lock on", key)
}

func getBasePathOwner(ctx context.Context, s *store.Store, r *http.Request) (lbr.Service, error) {
	owner, err := lockOwner(ctx, s, r)
	if err != nil {
		return lbr.Service{}, err
	}
	state, err := requests.ReadState(ctx, s, owner)
	return state.Service, err
}

// clearBasePath never has anything to do, since a lock lasts only while its route is live.
func clearBasePath(ctx context.Context, s *store.Store, r *http.Request) error {
	switch owner, err := lockOwner(ctx, s, r); {
	case apierror.HasCode(err, http.StatusNotFound):
		return nil
	case err != nil:
		return err
	default:
		return apierror.New(http.StatusConflict, fmt.Sprintf("the route is live for service %s; delete that, move it or remove its upstreams", owner))
	}
}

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
	// Features is what the agent has announced that it can do.
	Features []events.Feature `json:"features,omitempty"`
	// Diverged says why a lost agent does not follow the store, and what to do.
	Diverged string `json:"diverged,omitempty"`
}

func viewOfAgent(agent events.Presence) agentView {
	view := agentView{
		BaseAgentURI: agent.URL, AgentID: agent.Name, Domain: orNull(agent.DefaultDomain), BatchEnabled: true,
		ExtraAgentData: map[string]string{"driver": agent.Driver, "liveness": string(agent.Liveness)},
		Behind:         agent.Behind, LagMS: agent.LagMS, Features: agent.Features,
	}
	if agent.Liveness == events.Lost {
		view.Diverged = agent.Diverged
	}
	return view
}

func getLiveAgents(ctx context.Context, s *store.Store, r *http.Request) ([]agentView, error) {
	agents, err := s.Agents.List(ctx, r.PathValue("group"))
	return lists.Map(slices.DeleteFunc(agents, func(agent events.Presence) bool { return agent.Liveness != events.Live }), viewOfAgent), err
}

func getHosts(ctx context.Context, s *store.Store, r *http.Request) ([]string, error) {
	agents, err := getLiveAgents(ctx, s, r)
	return lists.Map(agents, func(agent agentView) string { return agent.BaseAgentURI }), err
}

func isRetired(agent events.Presence) bool { return agent.Retired }

// isHidden keeps a lost agent in view even if it was forgotten while it was live, because results name it.
func isHidden(agent events.Presence) bool { return agent.Unlisted && agent.Liveness != events.Lost }

func getKnownAgents(ctx context.Context, s *store.Store, r *http.Request) ([]agentView, error) {
	agents, err := s.Agents.List(ctx, r.PathValue("group"))
	return lists.Map(slices.DeleteFunc(agents, isHidden), viewOfKnownAgent), err
}

func viewOfKnownAgent(agent events.Presence) agentView {
	view := viewOfAgent(agent)
	view.LastSeenAt = agent.SeenAt.UnixMilli()
	return view
}

// forgetAgent also ends the warnings about an agent that is lost. One that runs keeps its liveness, since it still serves.
func forgetAgent(ctx context.Context, s *store.Store, r *http.Request) error {
	agents, err := s.Agents.List(ctx, r.PathValue("group"))
	if err != nil {
		return err
	}
	diverged, err := divergedAndRunning(ctx, s, agents)
	for _, agent := range agents {
		if err != nil || agent.Name != r.PathValue("agentId") {
			continue
		}
		agent.Unlisted = true
		if agent.Liveness == events.Lost && !diverged[agent.Agent] {
			agent.Liveness = events.Gone
		}
		err = s.Agents.UpdatePresence(ctx, agent)
	}
	return err
}
