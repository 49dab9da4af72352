package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func (c *console) drainCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "drain HOST",
		Short: "Take a host out of every service, and wait until its calls have ended",
		Long: "Take every upstream on a host out of service, and wait until its calls have ended. The upstreams stay listed.\n" +
			"It exits 0 only if every agent has confirmed that. It changes nothing if a service would be left with no upstream.",
		Example: "  ballast services --host 10.0.0.1\n  ballast drain 10.0.0.1 && ssh 10.0.0.1 reboot",
	}
	change := &hostChange{drain: true}
	command.Flags().BoolVar(&change.force, "force", false, "drain it even if that leaves a service with no upstream, to answer 503")
	return change.bind(c, command)
}

func (c *console) undrainCommand() *cobra.Command {
	return (&hostChange{}).bind(c, &cobra.Command{
		Use:     "undrain HOST",
		Short:   "Put a drained host back in service",
		Long:    "Put a host's drained upstreams back in service with their weights, each after its service's health check.",
		Example: "  ballast undrain 10.0.0.1",
	})
}

// hostChange is one run of drain or undrain.
type hostChange struct {
	*waiter
	drain, force bool
	report       hostReport
}

// hostReport is what drain and undrain print as JSON.
type hostReport struct {
	Host      string         `json:"host"`
	Responses []lbr.Response `json:"responses"`
	// Problems is empty if the command exits 0.
	Problems []string `json:"problems"`
}

func (h *hostChange) bind(c *console, command *cobra.Command) *cobra.Command {
	h.waiter = c.newWaiter(command)
	command.Args, command.ValidArgsFunction = cobra.ExactArgs(1), firstArgOnly(c.completeHosts)
	command.RunE = h.run(func(cmd *cobra.Command, args []string) error {
		if err := checkHost(args[0]); err != nil {
			return err
		}
		h.report = hostReport{Host: args[0], Responses: []lbr.Response{}, Problems: []string{}}
		err := h.change(cmd.Context(), args[0])
		if err != nil && len(h.report.Problems) == 0 {
			h.report.Problems = []string{err.Error()}
		}
		if c.json {
			printJSON(c.out, h.report, "  ")
		}
		return err
	})
	return command
}

func (h *hostChange) change(ctx context.Context, host string) error {
	views, err := h.api.serviceViews(ctx)
	if err != nil {
		return err
	}
	services, err := h.choose(host, views)
	if err != nil {
		return err
	}
	var changes errgroup.Group
	changes.SetLimit(parallelCalls)
	for _, id := range services {
		changes.Go(func() error {
			h.changeService(ctx, host, id)
			return nil
		})
	}
	_ = changes.Wait()
	if len(h.report.Problems) == 0 {
		if err := h.confirm(ctx, host); err != nil {
			return err
		}
	}
	return h.conclude(host, len(services))
}

// choose returns the services to send a request to, unless the whole change must be refused.
func (h *hostChange) choose(host string, views []serviceView) (services []string, err error) {
	var emptied []string
	for _, view := range views {
		// A service that is drained already is asked again, since its calls may not have ended.
		if h.drain && view.mayCall(host) || !h.drain && len(view.marked(host, true)) > 0 {
			services = append(services, view.Service.ID)
		}
		switch {
		case !h.drain || h.force || !view.dependsOn(host):
		case len(view.unfinished) > 0:
			emptied = append(emptied, fmt.Sprintf("%s (depending on how request %s ends)", view.Service.ID, view.unfinished[0].RequestID))
		default:
			emptied = append(emptied, view.Service.ID)
		}
	}
	switch {
	case !slices.ContainsFunc(views, func(view serviceView) bool { return view.mayCall(host) }):
		return nil, errors.New(unusedHost(host, views))
	case len(emptied) > 0:
		return nil, fmt.Errorf("nothing was changed, since draining %s would leave %s with no upstream in service: %s\n"+
			"Add upstreams on another host first, or use --force and let those answer 503", host, count(len(emptied), "service"), joinFirst(emptied, 20))
	default:
		return services, nil
	}
}

func (h *hostChange) changeService(ctx context.Context, host, serviceID string) {
	request := lbr.Request{ID: newID("undrain"), UndrainHost: host}
	if h.drain {
		request = lbr.Request{ID: newID("drain"), DrainHost: host, Force: h.force}
	}
	// An older Ballast ignores the host, and must not take this for the service's definition.
	request.Service.ID, request.UpstreamUpdateOnly = serviceID, true

	var shown string
	response, err := h.post(ctx, submission{Request: request}, func(response lbr.Response) {
		if reason := waitReason(response); response.Waiting != nil && reason != shown {
			shown = reason
			h.stderr.line(faint.of(serviceID + ": " + reason))
		}
	})

	h.mu.Lock()
	defer h.mu.Unlock()
	if err != nil {
		h.addProblem(serviceID, err.Error())
		return
	}
	h.report.Responses = append(h.report.Responses, response)
	if !h.json {
		h.out.line(headline(response)...)
	}
	switch {
	case response.State != lbr.Success:
		h.addProblem(serviceID, response.Message)
	case h.drain && len(response.Warnings) > 0:
		// A drain's warnings are all of what could not be confirmed.
		h.addProblem(serviceID, strings.Join(response.Warnings, "; "))
	default:
		h.stderr.warn(response.Warnings...)
	}
}

func (h *hostChange) addProblem(serviceID, problem string) {
	h.report.Problems = append(h.report.Problems, serviceID+": "+problem)
}

// confirm reads the state again. An older Ballast answers SUCCESS and marks nothing, and a request may have come meanwhile.
func (h *hostChange) confirm(ctx context.Context, host string) error {
	views, err := h.api.serviceViews(ctx)
	for _, view := range views {
		if wrong := view.marked(host, !h.drain); len(wrong) > 0 {
			state := map[bool]string{true: "not drained", false: "still drained"}[h.drain]
			h.addProblem(view.Service.ID, fmt.Sprintf("%s: %s. Either another request came meanwhile, or ingest or the worker is too old for this",
				state, joinFirst(plan.Addresses(wrong), 5)))
		}
	}
	return err
}

func (h *hostChange) conclude(host string, services int) error {
	slices.SortFunc(h.report.Responses, func(a, b lbr.Response) int { return strings.Compare(serviceOf(a), serviceOf(b)) })
	slices.Sort(h.report.Problems)
	switch problems := listProblems(h.report.Problems); {
	case len(h.report.Problems) > 0 && h.drain:
		return fmt.Errorf("%s may still get calls:%sWhat was drained stays so. Run this again, or go back with `ballast undrain %[1]s`", host, problems)
	case len(h.report.Problems) > 0:
		return fmt.Errorf("%s is not back in every service:%sFix the cause, and run this again", host, problems)
	case h.json:
	case h.drain:
		h.out.say(fmt.Sprintf("%s is drained in %s, and has no calls left. `ballast undrain %[1]s` puts it back.", host, count(services, "service")))
	case services == 0:
		h.out.say("Nothing on " + host + " is drained.")
	default:
		h.out.say(fmt.Sprintf("%s is back in %s.", host, count(services, "service")))
	}
	return nil
}

// listProblems gives the first few on lines of their own. An interruption gives one for each service.
func listProblems(problems []string) string {
	const most = 10
	if more := len(problems) - most; more > 0 {
		problems = append(slices.Clone(problems[:most]), fmt.Sprintf("and %d more, which --json lists", more))
	}
	return "\n  " + strings.Join(problems, "\n  ") + "\n"
}

func serviceOf(response lbr.Response) string {
	if response.Request == nil {
		return ""
	}
	return response.Request.Service.ID
}
