package cli

import (
	"cmp"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func (c *console) historyCommand() *cobra.Command {
	command := &cobra.Command{
		Use:               "history SERVICE",
		Short:             "List a service's requests, newest first",
		Example:           "  ballast history web\n  ballast history web -n 100 --json",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: firstArgOnly(c.completeServices),
	}
	most := command.Flags().IntP("limit", "n", 20, "how many to list; the API gives up to 1,000 finished ones")
	command.RunE = c.run(func(cmd *cobra.Command, args []string) error {
		if *most < 1 {
			return errors.New("--limit must be above zero")
		}
		history := []lbr.Response{}
		// The definition before the oldest one listed tells what that one changed.
		err := c.api.history(cmd.Context(), args[0], func(response lbr.Response) bool {
			history = append(history, response)
			return len(history) <= *most || !setsDefinition(response)
		})
		if err == nil && len(history) == 0 {
			_, err = c.api.service(cmd.Context(), args[0])
		}
		switch listed := min(len(history), *most); {
		case err != nil:
			return err
		case c.json:
			printJSON(c.out, history[:listed], "  ")
		case listed == 0:
			c.stderr.say("Its requests are too old to have been kept.")
		default:
			c.out.table([]string{"REQUEST", "STATE", "AGE", "TOOK", "SENT BY", "ASKED TO"}, historyRows(history)[:listed])
		}
		return nil
	})
	return c.addJSONFlag(command)
}

func historyRows(history []lbr.Response) [][]span {
	rows := make([][]span, len(history))
	var current *lbr.Service
	for i, response := range slices.Backward(history) {
		var fields []string
		request := response.Request
		if request != nil && current != nil && !request.OnlyRemoves() && !request.UpstreamUpdateOnly {
			fields = lists.Map(plan.DiffDefinitions(*current, request.Service), func(change plan.FieldChange) string { return change.Field })
		}
		if setsDefinition(response) {
			current = &request.Service
		} else if response.State == lbr.Success && request != nil && request.Action == lbr.Delete {
			current = nil
		}
		rows[i] = []span{
			plain.of(response.RequestID), stateSpan(response.State), plain.of(age(response)), plain.of(took(response)),
			plain.of(cmp.Or(response.Sender.String(), "-")), plain.of(summarize(request, fields)),
		}
	}
	return rows
}
