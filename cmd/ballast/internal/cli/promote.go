package cli

import (
	"context"
	"fmt"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/platform/shell"
	"github.com/ballast-lb/ballast/internal/request/backup"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func (c *console) promoteCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "promote REQUEST",
		Short: "Skip the rest of a rollout, and wait until it is live",
		Long: "Skip the remaining steps of a request's rollout, and wait until it is live. It exits 0 only on SUCCESS.\n" +
			"A rollout that has not begun is skipped as a whole. Its health check still applies.",
		Example:           "  ballast promote deploy-42",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: firstArgOnly(c.completeUnfinished),
	}
	waiter := c.newWaiter(command)
	command.RunE = waiter.run(func(cmd *cobra.Command, args []string) error {
		ctx, id := cmd.Context(), args[0]
		response, err := c.api.namedRequest(ctx, id)
		if err != nil {
			return err
		}
		if response.State == lbr.Success && len(response.Rollout) > 0 {
			c.stderr.warn(fmt.Sprintf("request %s has already ended, so there was nothing to skip", id))
		} else if err := c.checkPromotable(ctx, response); err != nil {
			return err
		} else if response, err = waiter.await(ctx, id, http.MethodPost, "/request/promote/"+backup.Segment(id)); err != nil {
			return err
		}
		c.printResult(response)
		return unlessSuccess(response)
	})
	return command
}

// checkPromotable refuses what the API would accept and ignore.
func (c *console) checkPromotable(ctx context.Context, response lbr.Response) error {
	id, request := response.RequestID, response.Request
	switch {
	case response.State == lbr.Success:
		return fmt.Errorf("request %s has already ended SUCCESS, and had no rollout", id)
	case response.State.Final():
		return fmt.Errorf("request %s has already ended %s; `ballast status %[1]s` tells why", shell.Quote(id), response.State)
	case response.State == lbr.Canceling:
		return fmt.Errorf("request %s is being canceled; `ballast status --wait %[1]s` follows it", shell.Quote(id))
	case len(response.Rollout) > 0:
		return nil
	case request == nil:
		return errNotTheAPI
	}
	service := request.Service
	if request.UpstreamUpdateOnly {
		if state, err := c.api.service(ctx, service.ID); err == nil {
			service = state.Service
		} else if !isNotFound(err) {
			return err
		}
	}
	options, _ := service.Options.Ballast() // A request with bad options has no rollout.
	mayTake := len(request.ReplaceUpstreams)+len(request.RemoveUpstreams) > 0 || len(lbr.InService(request.AddUpstreams)) < len(request.AddUpstreams)
	if options.Rollout == nil || request.NoRollout || len(addedBy(request)) == 0 || !mayTake {
		return fmt.Errorf("request %s has no rollout to skip; `ballast status %[1]s` says what it waits for", shell.Quote(id))
	}
	return nil
}
