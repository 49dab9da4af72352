package cli

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// complete offers the names that list returns. It has a timeout and prints no error, because a shell runs it.
func (c *console) complete(cmd *cobra.Command, typed string, list func(context.Context) ([]string, error)) ([]string, cobra.ShellCompDirective) {
	ctx, cancel := context.WithTimeout(cmd.Context(), 3*time.Second)
	defer cancel()
	var names []string
	if c.open(cmd) == nil {
		names, _ = list(ctx)
	}
	return slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, typed) }), cobra.ShellCompDirectiveNoFileComp
}

// firstArgOnly completes only a command's first argument.
func firstArgOnly(complete cobra.CompletionFunc) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return complete(cmd, args, typed)
	}
}

func (c *console) completeServices(cmd *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
	return c.complete(cmd, typed, func(ctx context.Context) ([]string, error) {
		states, err := get[[]lbr.ServiceState](ctx, c.api, "/state")
		return lists.Map(states, func(state lbr.ServiceState) string { return state.Service.ID }), err
	})
}

func (c *console) completeUpstreams(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	if len(args) == 0 {
		return c.completeServices(cmd, args, typed)
	}
	return c.complete(cmd, typed, func(ctx context.Context) ([]string, error) {
		state, err := c.api.service(ctx, args[0])
		return plan.Addresses(state.Upstreams), err
	})
}

func (c *console) completeUnfinished(cmd *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
	return c.complete(cmd, typed, func(ctx context.Context) ([]string, error) {
		queue, err := get[[]queued](ctx, c.api, "/request")
		return lists.Map(queue, func(request queued) string { return request.RequestID }), err
	})
}

// completeSuccessful offers the latest successful requests of the service in the first argument.
func (c *console) completeSuccessful(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	const most = 20
	if len(args) == 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return c.complete(cmd, typed, func(ctx context.Context) (ids []string, err error) {
		err = c.api.history(ctx, args[0], func(response lbr.Response) (more bool) {
			if response.State == lbr.Success && strings.HasPrefix(response.RequestID, typed) {
				ids = append(ids, response.RequestID)
			}
			return len(ids) < most
		})
		return ids, err
	})
}

func (c *console) completeHosts(cmd *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
	return c.complete(cmd, typed, func(ctx context.Context) ([]string, error) {
		views, err := c.api.serviceViews(ctx)
		return hostsOf(views), err
	})
}

func (c *console) completeGroups(cmd *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
	return c.complete(cmd, typed, func(ctx context.Context) ([]string, error) { return c.api.groups(ctx) })
}
