package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/request/backup"
)

// agent is a row of the list, and an element of its JSON.
type agent struct {
	Group      string           `json:"group"`
	Name       string           `json:"name"`
	Driver     string           `json:"driver"`
	Liveness   events.Liveness  `json:"liveness"`
	Behind     int              `json:"behind"`
	LagMS      int64            `json:"lagMs"`
	LastSeenAt time.Time        `json:"lastSeenAt"`
	URL        string           `json:"url"`
	Diverged   string           `json:"diverged,omitempty"`
	Features   []events.Feature `json:"features,omitempty"`
}

// knownAgent is an agent as the API gives it.
type knownAgent struct {
	AgentID, BaseAgentURI, Diverged string
	Behind                          int
	LagMS, LastSeenAt               int64
	Features                        []events.Feature
	ExtraAgentData                  struct{ Driver, Liveness string }
}

func (a knownAgent) in(group string) agent {
	return agent{
		Group: group, Name: a.AgentID, Driver: a.ExtraAgentData.Driver, Liveness: events.Liveness(a.ExtraAgentData.Liveness),
		Behind: a.Behind, LagMS: a.LagMS, LastSeenAt: time.UnixMilli(a.LastSeenAt).UTC(), URL: a.BaseAgentURI, Diverged: a.Diverged,
		Features: a.Features,
	}
}

func (c *console) agentsCommand() *cobra.Command {
	return c.addJSONFlag(&cobra.Command{
		Use:   "agents [GROUP]",
		Short: "List the load balancers, and how far each is behind",
		Long: "List the load balancers. BEHIND counts the services that one does not yet serve as told, and LAG is the age of\n" +
			"the oldest such change, both as of when it was last seen. A lost agent may still be serving an old state.",
		Example:           "  ballast agents\n  ballast agents edge --json",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: firstArgOnly(c.completeGroups),
		RunE: c.run(func(cmd *cobra.Command, args []string) error {
			agents, err := c.api.agents(cmd.Context(), args)
			return show(c, agents, err, c.printAgents)
		}),
	})
}

func (r *apiClient) groups(ctx context.Context) ([]string, error) {
	groups, err := get[[]struct{ Name string }](ctx, r, "/load-balancer/all")
	return lists.Map(groups, func(group struct{ Name string }) string { return group.Name }), err
}

// agents returns those of the wanted groups or, with none, of all.
func (r *apiClient) agents(ctx context.Context, wanted []string) ([]agent, error) {
	groups, err := r.groups(ctx)
	if err != nil {
		return nil, err
	}
	for _, name := range wanted {
		if !slices.Contains(groups, name) {
			return nil, fmt.Errorf("no agent has joined a group %q; there are: %s", name, cmp.Or(joinFirst(groups, 20), "none"))
		}
		groups = wanted
	}
	agents := []agent{}
	for _, group := range groups {
		known, err := get[[]knownAgent](ctx, r, "/load-balancer/"+backup.Segment(group)+"/known-agents")
		if err != nil {
			return nil, err
		}
		for _, a := range known {
			agents = append(agents, a.in(group))
		}
	}
	return agents, nil
}

var livenessColours = map[events.Liveness]colour{events.Live: green, events.Leaving: yellow, events.Lost: red, events.Gone: faint}

func (c *console) printAgents(agents []agent) {
	if len(agents) == 0 {
		c.stderr.say("There are no agents yet. Start one with `ballast agent`.")
		return
	}
	var rows [][]span
	for _, a := range agents {
		behind, lag := plain.of("0"), plain.of(none)
		switch {
		case a.Liveness == events.Lost:
			behind, lag = red.of("?"), red.of("?")
		case a.Liveness == events.Gone:
			behind = plain.of(none)
		case a.Behind > 0:
			behind, lag = yellow.of(strconv.Itoa(a.Behind)), yellow.of(shortDuration(time.Duration(a.LagMS)*time.Millisecond))
		}
		rows = append(rows, []span{
			plain.of(a.Group), plain.of(a.Name), livenessColours[a.Liveness].of(string(a.Liveness)), plain.of(a.Driver),
			behind, lag, plain.of(shortDuration(time.Since(a.LastSeenAt))), plain.of(cmp.Or(a.URL, none)),
		})
	}
	c.out.table([]string{"GROUP", "AGENT", "STATE", "DRIVER", "BEHIND", "LAG", "SEEN", "URL"}, rows)
	for _, a := range agents {
		switch name := "agent " + a.Group + "/" + a.Name; {
		case a.Diverged != "":
			c.stderr.warn(name + " may route to removed upstreams: " + a.Diverged)
		case a.Liveness == events.Lost:
			c.stderr.warn(name + " may route to removed upstreams: bring it back, or stop its proxy and then use `ballast retire`")
		}
	}
}
