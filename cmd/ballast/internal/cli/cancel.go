package cli

import (
	"fmt"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/platform/shell"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func (c *console) cancelCommand() *cobra.Command {
	command := &cobra.Command{
		Use:               "cancel REQUEST",
		Short:             "Withdraw a request, and wait until it is undone",
		Long:              "Withdraw a request, at any step of a rollout too, and wait until it is undone. It exits 0 only if the request ends CANCELED.",
		Example:           "  ballast cancel deploy-42",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: firstArgOnly(c.completeUnfinished),
	}
	unseen := command.Flags().Bool("unseen", false, "cancel an id that Ballast does not have, so that no request can come under it")
	waiter := c.newWaiter(command)
	command.RunE = waiter.run(func(cmd *cobra.Command, args []string) error {
		// The API would answer CANCELED to a mistyped id, while the real request went on.
		if _, err := c.api.namedRequest(cmd.Context(), args[0]); isNotFound(err) && !*unseen {
			return fmt.Errorf("there is no request %q; `ballast status` lists the unfinished ones, and --unseen cancels one that may be on its way", args[0])
		} else if err != nil && !*unseen {
			return err
		}
		response, err := waiter.await(cmd.Context(), args[0], http.MethodDelete, requestPath(args[0]))
		if err != nil {
			return err
		}
		c.printResult(response)
		switch response.State {
		case lbr.Canceled:
			return nil
		case lbr.Success:
			return fmt.Errorf("it is too late, and request %s has taken effect; undo it with `ballast upstream` or `ballast rollback --upstreams`", args[0])
		default:
			return fmt.Errorf("request %s has ended %s, and not CANCELED; `ballast status %[1]s` tells more", shell.Quote(args[0]), response.State)
		}
	})
	return command
}
