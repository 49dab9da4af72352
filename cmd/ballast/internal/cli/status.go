package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func (c *console) statusCommand() *cobra.Command {
	command := &cobra.Command{
		Use:               "status [REQUEST]",
		Short:             "Show where a request stands, or all that are unfinished",
		Example:           "  ballast status\n  ballast status deploy-42\n  ballast status --wait deploy-42",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: firstArgOnly(c.completeUnfinished),
	}
	wait := command.Flags().BoolP("wait", "w", false, "follow the request to its end, and exit 0 only on SUCCESS")
	waiter := c.newWaiter(command)
	command.RunE = waiter.run(func(cmd *cobra.Command, args []string) error {
		if !*wait {
			c.api.shouldRetry = nil
		}
		switch {
		case len(args) == 0 && *wait:
			return errors.New("--wait needs a request's id")
		case len(args) == 0:
			return c.overview(cmd.Context())
		}
		waiter.expectAPI = *wait
		response, err := c.api.namedRequest(cmd.Context(), args[0])
		if err == nil && *wait {
			response, err = waiter.await(cmd.Context(), args[0], http.MethodGet, requestPath(args[0]))
		}
		if err := show(c, response, err, c.out.response); err != nil || !*wait {
			return err
		}
		return unlessSuccess(response)
	})
	return command
}

func (s *screen) response(response lbr.Response) {
	rows := [][]span{{bold.of("Request"), plain.of(response.RequestID)}, {bold.of("State"), stateSpan(response.State)}}
	if request := response.Request; request != nil {
		rows = append(rows, []span{bold.of("Service"), plain.of(request.Service.ID)}, []span{bold.of("Asked to"), plain.of(summarize(request, nil))})
	}
	if sender := response.Sender.String(); sender != "" {
		rows = append(rows, []span{bold.of("Sent by"), plain.of(sender)})
	}
	if steps := response.Timeline; len(steps) > 0 {
		rows = append(rows, []span{bold.of("Accepted"), plain.of(steps[0].At.Local().Format("2006-01-02 15:04:05 MST") + ", " + age(response) + " ago")})
	}
	s.table(nil, rows)
	s.line()
	s.say(messageWithoutWarnings(response))
	s.warn(response.Warnings...)
	s.rollout(response.Rollout)
	if len(response.Timeline) > 1 {
		s.line()
		for _, step := range response.Timeline {
			s.step(response.Timeline[0].At, step)
		}
	}
	if rows := answerRows(response.AgentResponses); len(rows) > 0 {
		s.line()
		s.table([]string{"AGENT", "STEP", "TRIES", "ANSWER"}, rows)
	}
}

func answerRows(all lbr.AgentResponses) (rows [][]span) {
	add := func(step string, answers []lbr.AgentResponse) {
		for _, answer := range answers {
			word := green.of("ok")
			if answer.StatusCode != http.StatusOK {
				word = red.of(cmp.Or(answer.Exception, "refused"))
			}
			rows = append(rows, []span{plain.of(answer.Agent), plain.of(step), plain.of(strconv.Itoa(answer.Attempt + 1)), word})
		}
	}
	add("apply", all.Apply)
	add("revert", all.Revert)
	add("cancel", all.Cancel)
	return rows
}

// overview is what status prints when it is given no request.
type overview struct {
	Leader bool `json:"leader"`
	// OldestMS is the age of the first of the unfinished requests.
	OldestMS   int64    `json:"oldestMs"`
	Unfinished []queued `json:"unfinished"`
}

func (c *console) overview(ctx context.Context) error {
	worker, err := get[struct {
		Leader               bool
		OldestPendingRequest int64
	}](ctx, c.api, "/status")
	status := overview{Leader: worker.Leader, OldestMS: worker.OldestPendingRequest}
	if err == nil {
		status.Unfinished, err = get[[]queued](ctx, c.api, "/request")
	}
	return show(c, status, err, c.printOverview)
}

func (c *console) printOverview(status overview) {
	if status.Leader {
		c.out.line(green.of("A worker leads."))
	} else {
		c.out.line(red.of("No worker leads"), plain.of(", so requests wait. Start one with `ballast worker`."))
	}
	if len(status.Unfinished) == 0 {
		c.out.say("No request is unfinished.")
		return
	}
	c.out.say(fmt.Sprintf("%s, the oldest for %s:", count(len(status.Unfinished), "unfinished request"), shortDuration(time.Duration(status.OldestMS)*time.Millisecond)))
	rows := lists.Map(status.Unfinished, func(r queued) []span { return []span{plain.of(r.RequestID), plain.of(r.ServiceID)} })
	c.out.line()
	c.out.table([]string{"REQUEST", "SERVICE"}, rows)
}
