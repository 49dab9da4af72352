package cli

import (
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/request/backup"
)

func (c *console) retireCommand() *cobra.Command {
	return c.addJSONFlag(&cobra.Command{
		Use:   "retire GROUP [AGENT]",
		Short: "Say that an agent, or a whole group, will not come back",
		Long: "Say that an agent, or a whole group, will not come back. Results stop naming a lost agent, so first make sure that its\n" +
			"proxy gets no traffic. A group is retired with its last agent: services that list it go on in their other groups.\n" +
			"An agent that runs is refused, and one that is heard from again is back.",
		Example:           "  ballast retire edge lb-3\n  ballast retire edge",
		Args:              cobra.RangeArgs(1, 2),
		ValidArgsFunction: firstArgOnly(c.completeGroups),
		RunE: c.run(func(cmd *cobra.Command, args []string) error {
			path := "/load-balancer/" + backup.Segment(args[0]) + "/retire"
			if len(args) > 1 {
				path += "?agent=" + url.QueryEscape(args[1])
			}
			retired, err := callJSON[[]knownAgent](cmd.Context(), c.api, http.MethodPost, path, nil)
			return show(c, lists.Map(retired, func(a knownAgent) agent { return a.in(args[0]) }), err, c.printRetired)
		}),
	})
}

func (c *console) printRetired(agents []agent) {
	if len(agents) == 0 {
		c.out.say("That was retired already.")
	}
	for _, a := range agents {
		c.out.say("Retired agent " + a.Group + "/" + a.Name + ".")
		if a.Liveness == events.Lost {
			c.stderr.warn("it was lost, and results no longer name it; make sure that its proxy gets no traffic")
		}
	}
}
