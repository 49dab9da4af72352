package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/request/code"
	"github.com/ballast-lb/ballast/internal/request/plan"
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
		ValidArgsFunction: firstArgOnly(c.completeServices),
	}
	to := command.Flags().String("to", "", "the `REQUEST` whose definition to return to; see ballast history")
	onlyPlan := command.Flags().Bool("plan", false, "show what would change, and change nothing")
	waiter := c.newWaiter(command)
	command.RunE = waiter.run(func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		current, tag, err := c.api.taggedService(ctx, args[0])
		if err != nil {
			return err
		}
		earlier, err := c.earlierDefinition(ctx, current.Service, *to)
		if err != nil {
			return err
		}
		c.stderr.say(fmt.Sprintf("Returning to the definition of request %s, and keeping today's %s", earlier.ID, count(len(current.Upstreams), "upstream")))
		request := lbr.Request{ID: newID("rollback"), Service: earlier.Service}
		if *onlyPlan {
			return c.plan(ctx, request)
		}
		preview, err := c.api.plan(ctx, request)
		if err != nil {
			return err
		}
		c.stderr.plan(plan.Plan{Changes: preview.Changes})
		return waiter.submit(ctx, submission{request, tag})
	})
	return command
}

// earlierDefinition returns the request with this id or, for "", the last that set another definition than the current one.
func (c *console) earlierDefinition(ctx context.Context, current lbr.Service, id string) (*lbr.Request, error) {
	advice := fmt.Sprintf("`ballast history %s` lists its requests", current.ID)
	if id == "" {
		return c.lastOtherDefinition(ctx, current, advice)
	}
	switch response, err := c.api.request(ctx, id); {
	case err != nil:
		return nil, err
	case response.State != lbr.Success:
		return nil, fmt.Errorf("request %s is %s, and only a successful one can be returned to; %s", id, response.State, advice)
	case response.Request.Service.ID != current.ID:
		return nil, fmt.Errorf("request %s is for service %s, not %s; %s", id, response.Request.Service.ID, current.ID, advice)
	case !setsDefinition(response):
		return nil, fmt.Errorf("request %s did not set the definition; %s", id, advice)
	default:
		return response.Request, nil
	}
}

func (c *console) lastOtherDefinition(ctx context.Context, current lbr.Service, advice string) (found *lbr.Request, err error) {
	failure := fmt.Errorf("service %s has had no other definition since it was made, as far as its history goes; %s", current.ID, advice)
	visit := func(response lbr.Response) (more bool) {
		switch request := response.Request; {
		case request == nil:
		case response.State == lbr.Success && request.Action == lbr.Delete:
			// What came before was another service of the same name.
			return false
		case len(plan.DiffDefinitions(current, request.Service)) == 0:
		case setsDefinition(response):
			found = request
			return false
		case !response.State.Final() && request.Action == lbr.Update && !request.OnlyRemoves() && !request.UpstreamUpdateOnly:
			failure = fmt.Errorf("request %s is changing the definition just now; withdraw it with `ballast cancel %[1]s`, or wait for its end", request.ID)
			return false
		}
		return true
	}
	err = c.api.retry(ctx, func() error { return c.api.history(ctx, current.ID, visit) })
	if err == nil && found == nil {
		err = failure
	}
	return found, err
}

// setsDefinition reports whether the service had the request's definition afterwards.
func setsDefinition(response lbr.Response) bool {
	request := response.Request
	return response.State == lbr.Success && request != nil && request.Action == lbr.Update &&
		!request.OnlyRemoves() && !code.DefinitionIgnored.In(response.Warnings...)
}
