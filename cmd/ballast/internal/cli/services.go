package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/platform/shell"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func (c *console) servicesCommand() *cobra.Command {
	command := &cobra.Command{
		Use:               "services [SERVICE]",
		Short:             "List the services, or show one",
		Example:           "  ballast services\n  ballast services web\n  ballast services --host 10.0.0.1\n  ballast services --json | jq -r '.[].upstreams[].upstream'",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: firstArgOnly(c.completeServices),
	}
	host := command.Flags().String("host", "", "list the upstreams on this `HOST`, of every service")
	_ = command.RegisterFlagCompletionFunc("host", c.completeHosts)
	command.RunE = c.run(func(cmd *cobra.Command, args []string) error {
		switch {
		case *host != "" && len(args) == 1:
			return errors.New("--host looks at every service, so it cannot go with the name of one")
		case *host != "":
			services, err := c.servicesOn(cmd.Context(), *host)
			return show(c, services, err, c.printHost)
		case len(args) == 1:
			state, err := c.api.service(cmd.Context(), args[0])
			return show(c, state, err, func(state lbr.ServiceState) {
				c.printService(state)
				// The upstreams of a rollout get calls before they are part of the state.
				if ids := c.api.unfinishedOf(cmd.Context(), args[0]); len(ids) > 0 {
					c.stderr.warn(fmt.Sprintf("this may leave out %s; see `ballast status %s`", count(len(ids), "unfinished request"), shell.Quote(ids[0])))
				}
			})
		default:
			states, err := get[[]lbr.ServiceState](cmd.Context(), c.api, "/state")
			return show(c, states, err, c.printServices)
		}
	})
	return c.addJSONFlag(command)
}

// hostedService is a service with only its upstreams on one host.
type hostedService struct {
	lbr.ServiceState
	// Incoming are those that unfinished requests are bringing.
	Incoming []lbr.Upstream `json:"incoming,omitempty"`
	// elsewhere counts its upstreams in service on other hosts.
	elsewhere int
}

func (c *console) servicesOn(ctx context.Context, host string) ([]hostedService, error) {
	if err := checkHost(host); err != nil {
		return nil, err
	}
	views, err := c.api.serviceViews(ctx)
	if err != nil {
		return nil, err
	}
	services := []hostedService{}
	for _, view := range views {
		here, incoming := onHost(host, view.Upstreams), onHost(host, view.incoming())
		if len(here)+len(incoming) > 0 {
			elsewhere := len(lbr.InService(view.Upstreams)) - len(lbr.InService(here))
			services = append(services, hostedService{lbr.ServiceState{Service: view.Service, Upstreams: here}, incoming, elsewhere})
		}
	}
	if len(services) == 0 {
		c.stderr.warn(unusedHost(host, views))
	}
	return services, nil
}

func (c *console) printHost(services []hostedService) {
	var rows [][]span
	for _, service := range services {
		elsewhere := plain.of(strconv.Itoa(service.elsewhere))
		if service.elsewhere == 0 {
			elsewhere.colour = yellow
		}
		for i, upstream := range slices.Concat(service.Upstreams, service.Incoming) {
			state := green.of("in service")
			switch {
			case i >= len(service.Upstreams):
				state = yellow.of("being added by " + upstream.RequestID)
			case upstream.Drained:
				state = yellow.of("drained")
			case !upstream.InService():
				state = yellow.of("gets no calls")
			}
			rows = append(rows, []span{plain.of(service.Service.ID), plain.of(upstream.Address), plain.of(upstream.Weight.String()), state, elsewhere})
		}
	}
	if len(rows) > 0 {
		c.out.table([]string{"SERVICE", "UPSTREAM", "WEIGHT", "STATE", "SERVING ELSEWHERE"}, rows)
	}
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
