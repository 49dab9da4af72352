package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func (c *console) rollbackCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "rollback SERVICE",
		Short: "Return a service's definition to an earlier one",
		Long: "Return a service's paths, domains, groups and options to what an earlier successful request set: by default\n" +
			"the last that differs from today's. It is a new request, so a second rollback undoes the first.\n\n" +
			"The service keeps today's upstreams, since old addresses may be dead or another service's by now.",
		Example:           "  ballast rollback web --plan\n  ballast rollback web\n  ballast rollback web --to deploy-41",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: first(c.completeServices),
	}
	to := command.Flags().String("to", "", "the `REQUEST` whose definition to return to; see ballast history")
	onlyPlan := command.Flags().Bool("plan", false, "show what would change, and change nothing")
	waiter := c.newWaiter(command)
	command.RunE = c.run(func(cmd *cobra.Command, args []string) error {
		if *to == "" && cmd.Flags().Changed("to") {
			return errors.New("--to is empty")
		}
		ctx := cmd.Context()
		today, err := c.api.service(ctx, args[0])
		if err != nil {
			return err
		}
		earlier, err := c.earlierDefinition(ctx, today.Service, *to)
		if err != nil {
			return err
		}
		c.aside.say(fmt.Sprintf("Returning to the definition of request %s, and keeping today's %s", earlier.ID, count(len(today.Upstreams), "upstream")))
		request := lbr.Request{ID: newID("rollback"), Service: earlier.Service}
		if *onlyPlan {
			return c.plan(ctx, request)
		}
		c.aside.change(plan.Change{ServiceID: args[0], Kind: plan.Update, Definition: plan.DiffDefinitions(today.Service, earlier.Service)})
		return waiter.submit(ctx, request)
	})
	return command
}

// earlierDefinition returns the request with this id or, for "", the last that set another definition than today's.
func (c *console) earlierDefinition(ctx context.Context, today lbr.Service, id string) (found *lbr.Request, err error) {
	advice := fmt.Sprintf("`ballast history %s` lists its requests", today.ID)
	if id == "" {
		err = c.api.history(ctx, today.ID, func(response lbr.Response) bool {
			if setsDefinition(response) && len(plan.DiffDefinitions(today, response.Request.Service)) > 0 {
				found = response.Request
			}
			return found == nil
		})
		if err == nil && found == nil {
			err = fmt.Errorf("service %s has had no other definition as far as its history goes; %s", today.ID, advice)
		}
		return found, err
	}
	switch response, err := c.api.request(ctx, id); {
	case err != nil:
		return nil, err
	case response.State != lbr.Success:
		return nil, fmt.Errorf("request %s is %s, and only a successful one can be returned to; %s", id, response.State, advice)
	case response.Request.Service.ID != today.ID:
		return nil, fmt.Errorf("request %s is for service %s, not %s; %s", id, response.Request.Service.ID, today.ID, advice)
	case !setsDefinition(response):
		return nil, fmt.Errorf("request %s did not set the definition; %s", id, advice)
	default:
		return response.Request, nil
	}
}

// setsDefinition reports whether the service had the request's definition afterwards.
func setsDefinition(response lbr.Response) bool {
	request := response.Request
	return response.State == lbr.Success && request != nil && request.Action == lbr.Update &&
		!request.OnlyRemoves() && !slices.Contains(response.Warnings, plan.DefinitionIgnored)
}
