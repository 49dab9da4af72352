package cli

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/cmd/ballast/internal/docker/membership"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func (c *console) upstreamCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "upstream",
		Short:   "Add or remove a service's upstreams",
		Example: "  ballast upstream add web 10.0.0.2:8080\n  ballast upstream remove web 10.0.0.1:8080",
		// By default, cobra would print the help for a mistyped subcommand, and exit 0.
		RunE: func(*cobra.Command, []string) error {
			return fmt.Errorf("say `ballast upstream add` or `ballast upstream remove`, and then %s", upstreamArgs)
		},
	}
	command.AddCommand(c.addUpstreamCommand(), c.removeUpstreamCommand())
	return command
}

const upstreamArgs = "SERVICE ADDRESS..."

func (c *console) addUpstreamCommand() *cobra.Command {
	command := &cobra.Command{
		Use:               "add " + upstreamArgs,
		Short:             "Add upstreams or change their weight, and wait until that is live",
		Example:           "  ballast upstream add web 10.0.0.2:8080 10.0.0.3:8080 --rack east\n  ballast upstream add web 10.0.0.2:8080 --weight 25",
		Args:              cobra.MinimumNArgs(2),
		ValidArgsFunction: firstArgOnly(c.completeServices),
	}
	rack := command.Flags().String("rack", "", "the `RACK` that they are in")
	group := command.Flags().String("upstream-group", "", "their upstream `GROUP`, for templates")
	var weight weightFlag
	weight.register(command, "each")
	waiter := c.newWaiter(command)
	command.RunE = waiter.run(func(cmd *cobra.Command, args []string) error {
		state, err := c.api.service(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		request := lbr.Request{ID: newID("add"), Service: state.Service, UpstreamUpdateOnly: true, AddUpstreams: upstreamsAt(state, args[1:])}
		for i := range request.AddUpstreams {
			upstream := &request.AddUpstreams[i]
			upstream.RackID, upstream.Group = cmp.Or(*rack, upstream.RackID), cmp.Or(*group, upstream.Group)
		}
		weight.applyTo(request.AddUpstreams)
		if err := check(request); err != nil {
			return err
		}
		return waiter.submit(cmd.Context(), submission{request, plan.Exists})
	})
	return command
}

func (c *console) removeUpstreamCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "remove " + upstreamArgs,
		Short: "Remove upstreams, and wait until their calls have ended",
		Long: "Remove upstreams from every upstream group of a service, and wait until their calls have ended.\n" +
			"An address that the service does not have is an error, since it may be a typing error for one that is still served.",
		Example:           "  ballast upstream remove web 10.0.0.1:8080 && ssh 10.0.0.1 systemctl stop web",
		Args:              cobra.MinimumNArgs(2),
		ValidArgsFunction: c.completeUpstreams,
	}
	lenient := command.Flags().Bool("ignore-missing", false, "go on if the service does not have an address")
	waiter := c.newWaiter(command)
	command.RunE = waiter.run(func(cmd *cobra.Command, args []string) error {
		state, err := c.api.service(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		if _, err := existingUpstreams(state, args[1:]); err != nil && !*lenient {
			return fmt.Errorf("%w\nIf it is meant to be gone already, add --ignore-missing", err)
		}
		// A missing address is sent too: it may still be draining, or about to be added.
		return waiter.submit(cmd.Context(), submission{Request: lbr.Request{ID: newID("remove"), Service: state.Service, RemoveUpstreams: upstreamsAt(state, args[1:])}})
	})
	return command
}

// upstreamsAt makes upstreams of addresses. One that the service has keeps its rack, weight, drained mark and each of its groups.
func upstreamsAt(state lbr.ServiceState, addresses []string) (upstreams []lbr.Upstream) {
	for _, address := range addresses {
		before := len(upstreams)
		for _, upstream := range state.Upstreams {
			if upstream.Address == address {
				// Without its mark, `ballast docker` would leave the upstream behind when its container stops.
				if upstream.ResolvedAddress = ""; !membership.IsMarked(upstream) {
					upstream.RequestID = ""
				}
				upstreams = append(upstreams, upstream)
			}
		}
		if len(upstreams) == before {
			upstreams = append(upstreams, lbr.Upstream{Address: address})
		}
	}
	return upstreams
}

// existingUpstreams is upstreamsAt for addresses that the service must have.
func existingUpstreams(state lbr.ServiceState, addresses []string) ([]lbr.Upstream, error) {
	present := plan.Addresses(state.Upstreams)
	for _, address := range addresses {
		if !slices.Contains(present, address) {
			return nil, fmt.Errorf("service %s has no upstream %q; it has %s", state.Service.ID, address, cmp.Or(joinFirst(present, 10), "none"))
		}
	}
	return upstreamsAt(state, addresses), nil
}
