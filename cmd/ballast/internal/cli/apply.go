package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func (c *console) applyCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "apply [FILE | -]",
		Short: "Make a request, and wait until it is live",
		Long: "Make a request, and wait until it is live and its removed upstreams have drained. It exits 0 only on SUCCESS.\n\n" +
			"A file holds a whole request, in JSON or YAML. Flags change only what they name, and keep the rest of a service as it is.\n" +
			"Options, such as a health check and a rollout, stay with the service, for later requests too. Their flags can also go with a file.",
		Example: `  ballast apply --service web --path /web --upstream 10.0.0.1:8080
  ballast apply --service web --upstream 10.0.0.2:8080 --remove 10.0.0.1:8080
  ballast apply --service web --health-check /healthz --rollout on
  ballast apply --service web --domain '*.example.com' --strip-prefix on
  ballast apply web.yaml
  ballast apply - < request.json`,
	}
	flags, waiter := c.newRequestFlags(command), c.newWaiter(command)
	command.RunE = waiter.run(func(cmd *cobra.Command, args []string) error {
		o, earlier, err := flags.build(cmd, args)
		switch {
		case err != nil:
			return err
		case earlier.State.Final():
			// An old SUCCESS does not prove that this is served now.
			c.stderr.warn(fmt.Sprintf("the id %s has been used, so nothing is applied now; leave it out to get a new one", o.ID))
		case earlier.State == "" && len(o.RemoveUpstreams) > 0:
			// Only a warning, because a scheduler's request may remove upstreams that are already gone.
			if state, err := c.api.service(cmd.Context(), o.Service.ID); err == nil {
				if _, err := existingUpstreams(state, plan.Addresses(o.RemoveUpstreams)); err != nil {
					c.stderr.warn(err.Error())
				}
			}
		}
		return waiter.submit(cmd.Context(), o)
	})
	return command
}

func (c *console) deleteCommand() *cobra.Command {
	command := &cobra.Command{
		Use:               "delete SERVICE",
		Short:             "Delete a service, and free its routes",
		Long:              "Delete a service, and wait until its upstreams have drained. It exits 0 only on SUCCESS.",
		Example:           "  ballast delete web",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: firstArgOnly(c.completeServices),
	}
	waiter := c.newWaiter(command)
	command.RunE = waiter.run(func(cmd *cobra.Command, args []string) error {
		state, err := c.api.service(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return waiter.submit(cmd.Context(), submission{Request: lbr.Request{ID: newID("delete"), Action: lbr.Delete, Service: state.Service}})
	})
	return command
}
