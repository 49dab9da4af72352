package cli

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func (c *console) servicesCommand() *cobra.Command {
	return c.addJSONFlag(&cobra.Command{
		Use:               "services [SERVICE]",
		Short:             "List the services, or show one",
		Example:           "  ballast services\n  ballast services web\n  ballast services --json | jq -r '.[].upstreams[].upstream'",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: firstArgOnly(c.completeServices),
		RunE: c.run(func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				state, err := c.api.service(cmd.Context(), args[0])
				return show(c, state, err, c.printService)
			}
			states, err := get[[]lbr.ServiceState](cmd.Context(), c.api, "/state")
			return show(c, states, err, c.printServices)
		}),
	})
}

func (c *console) printServices(states []lbr.ServiceState) {
	if len(states) == 0 {
		c.stderr.say("There are no services yet. Make one with `ballast apply --service web --path /web --upstream HOST:PORT`.")
		return
	}
	var rows [][]span
	for _, state := range states {
		service, upstreams := state.Service, plain.of(strconv.Itoa(len(state.Upstreams)))
		inService := len(lbr.InService(state.Upstreams))
		if inService < len(state.Upstreams) {
			upstreams.text += " (" + strconv.Itoa(inService) + " in service)"
		}
		if inService == 0 {
			upstreams.colour = yellow
		}
		rows = append(rows, []span{
			plain.of(service.ID),
			plain.of(strings.Join(append([]string{service.BasePath}, service.AdditionalPaths...), ",")),
			plain.of(cmp.Or(strings.Join(service.Domains, ","), "*")),
			plain.of(strings.Join(service.Groups, ",")),
			upstreams,
		})
	}
	c.out.table([]string{"SERVICE", "PATHS", "DOMAINS", "GROUPS", "UPSTREAMS"}, rows)
}

func (c *console) printService(state lbr.ServiceState) {
	rows := [][]span{{bold.of("serviceId"), plain.of(state.Service.ID)}}
	for _, field := range plan.DiffDefinitions(lbr.Service{}, state.Service) {
		rows = append(rows, []span{bold.of(field.Field), plain.of(string(field.To))})
	}
	c.out.table(nil, rows)
	c.out.line()
	if len(state.Upstreams) == 0 {
		c.out.say("It has no upstreams, so its routes answer 503. Add one with `ballast upstream add`.")
		return
	}
	header := []string{"UPSTREAM", "GROUP", "RACK", "ADDED BY"}
	rows = lists.Map(state.Upstreams, func(u lbr.Upstream) []span {
		return lists.Map([]string{u.Address, u.Group, cmp.Or(u.RackID, none), cmp.Or(u.RequestID, none)}, plain.of)
	})
	if slices.ContainsFunc(state.Upstreams, func(u lbr.Upstream) bool { return u.Drained || u.Weight.Int() != lbr.DefaultWeight }) {
		header = append(header, "WEIGHT")
		for i, upstream := range state.Upstreams {
			rows[i] = append(rows[i], weightCell(upstream))
		}
	}
	c.out.table(header, rows)
	if len(lbr.InService(state.Upstreams)) == 0 {
		c.out.say("None of them is in service, so its routes answer 503.")
	}
}

func weightCell(upstream lbr.Upstream) span {
	cell := plain.of(upstream.Weight.String())
	if upstream.Drained {
		cell.text += ", drained"
	}
	if !upstream.InService() {
		cell.colour = yellow
	}
	return cell
}
