package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/platform/shell"
	"github.com/ballast-lb/ballast/internal/request/code"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// rollbackAction begins the id of each request that rollback makes.
const rollbackAction = "rollback"

func (c *console) rollbackCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "rollback SERVICE",
		Short: "Return a service to an earlier definition, or to earlier upstreams too",
		Long: "Return a service's paths, domains, groups and options to what an earlier successful request set: by default\n" +
			"the last that differs from today's. It is a new request, so a second rollback undoes the first.\n\n" +
			"The service keeps today's upstreams, since old addresses may be dead or another service's by now. With\n" +
			"--upstreams it returns to how it was before they last changed, through its health check and with no rollout.",
		Example:           "  ballast rollback web --plan\n  ballast rollback web\n  ballast rollback web --upstreams\n  ballast rollback web --to deploy-41",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: firstArgOnly(c.completeServices),
	}
	to := command.Flags().String("to", "", "the `REQUEST` to return to; see ballast history")
	_ = command.RegisterFlagCompletionFunc("to", c.completeSuccessful)
	upstreams := command.Flags().Bool("upstreams", false, "restore the earlier upstreams too")
	onlyPlan := command.Flags().Bool("plan", false, "show what would change, and change nothing")
	waiter := c.newWaiter(command)
	command.RunE = waiter.run(func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		current, tag, err := c.api.taggedService(ctx, args[0])
		if err != nil {
			return err
		}
		request, err := c.rollbackRequest(ctx, current, *to, *upstreams)
		if err != nil {
			return err
		}
		request.ID = newID(rollbackAction)
		if *onlyPlan {
			return c.plan(ctx, request)
		}
		preview, err := c.api.plan(ctx, request)
		if err != nil {
			return err
		}
		if *upstreams && preview.Outcome != plan.Refuse && len(preview.Changes) == 0 {
			return fmt.Errorf("service %s is like that already, so there is nothing to roll back; %s", args[0], historyAdvice(args[0]))
		}
		if len(preview.Changes) > 0 || preview.Outcome != plan.Refuse {
			c.stderr.plan(plan.Plan{Changes: preview.Changes, Overlaps: preview.Overlaps})
		}
		return waiter.submit(ctx, submission{request, tag})
	})
	return command
}

func (c *console) rollbackRequest(ctx context.Context, current lbr.ServiceState, to string, upstreams bool) (lbr.Request, error) {
	history, err := c.readHistory(ctx, current)
	if err != nil {
		return lbr.Request{}, err
	}
	if upstreams {
		// If the upstreams have never changed, only the definition can go back.
		if request, err := c.restoreUpstreams(ctx, current, history, to); !errors.Is(err, errNoOtherUpstreams) {
			return request, err
		}
	}
	if to == "" && history.undone != nil {
		c.stderr.warn(history.undoneNote())
	}
	earlier, err := c.earlierDefinition(ctx, current.Service, to)
	if _, unchanged := errors.AsType[noOtherDefinitionError](err); unchanged {
		if upstreams {
			return lbr.Request{}, fmt.Errorf("%w\nNor has it had other upstreams", err)
		} else if left := history.upstreamsLeft(current, ""); left != "" {
			return lbr.Request{}, fmt.Errorf("%w\nBut %s", err, left)
		}
	}
	if err != nil {
		return lbr.Request{}, err
	}
	c.stderr.say(fmt.Sprintf("Returning to the definition of request %s, and keeping today's %s", earlier.ID, count(len(current.Upstreams), "upstream")))
	if left := history.upstreamsLeft(current, earlier.ID); left != "" {
		c.stderr.warn(left)
	}
	return lbr.Request{Service: earlier.Service}, nil
}

func historyAdvice(serviceID string) string {
	return fmt.Sprintf("`ballast history %s` lists its requests", shell.Quote(serviceID))
}

// earlierDefinition returns the request with this id or, for "", the last that set another definition than the current one.
func (c *console) earlierDefinition(ctx context.Context, current lbr.Service, id string) (*lbr.Request, error) {
	if id == "" {
		return c.lastOtherDefinition(ctx, current)
	}
	response, err := c.successfulRequest(ctx, current.ID, id)
	if err == nil && !setsDefinition(response) {
		err = fmt.Errorf("request %s did not set the definition; %s", id, historyAdvice(current.ID))
	}
	return response.Request, err
}

func (c *console) successfulRequest(ctx context.Context, serviceID, id string) (lbr.Response, error) {
	response, err := c.api.request(ctx, id)
	switch {
	case err != nil:
	case response.State != lbr.Success:
		err = fmt.Errorf("request %s is %s, and only a successful one can be returned to; %s", id, response.State, historyAdvice(serviceID))
	case serviceOf(response) != serviceID:
		err = fmt.Errorf("request %s is for service %s, not %s; %s", id, serviceOf(response), serviceID, historyAdvice(serviceID))
	}
	return response, err
}

type noOtherDefinitionError struct{ serviceID string }

func (e noOtherDefinitionError) Error() string {
	return fmt.Sprintf("service %s has had no other definition since it was made, as far as its history goes; %s", e.serviceID, historyAdvice(e.serviceID))
}

func (c *console) lastOtherDefinition(ctx context.Context, current lbr.Service) (found *lbr.Request, err error) {
	var failure error = noOtherDefinitionError{current.ID}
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
		case !response.State.Final() && mayDefine(request):
			failure = fmt.Errorf("request %s is changing the definition just now; withdraw it with `ballast cancel %[1]s`, or wait for its end", shell.Quote(request.ID))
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
		!request.OnlyRemoves() && hostNamedBy(request) == "" && !code.DefinitionIgnored.In(response.Warnings...)
}

// mayDefine reports whether a request asks to replace the stored definition.
func mayDefine(request *lbr.Request) bool {
	return request.Action == lbr.Update && !request.OnlyRemoves() && !request.UpstreamUpdateOnly
}
