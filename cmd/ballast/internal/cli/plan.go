package cli

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/request/healthcheck"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func (c *console) planCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "plan [FILE | -]",
		Short: "Show what a request would change, and change nothing",
		Long: "Show what a request would change, and change nothing. It takes what apply takes, and exits 1 if the request\n" +
			"would be refused. No proxy is asked, so one may still refuse a bad snippet or an unknown template.",
		Example: "  ballast plan web.yaml\n  ballast plan --service web --path /shop",
	}
	flags := c.newRequestFlags(command)
	command.RunE = c.run(func(cmd *cobra.Command, args []string) error {
		o, _, err := flags.build(cmd, args)
		if err != nil {
			return err
		}
		return c.plan(cmd.Context(), o.Request)
	})
	return c.addJSONFlag(command)
}

var errWouldBeRefused = errors.New("the request would be refused")

func (r *apiClient) plan(ctx context.Context, request lbr.Request) (preview plan.Plan, err error) {
	body, err := encode(request)
	if err == nil {
		preview, err = callJSON[plan.Plan](ctx, r, http.MethodPost, "/plan", body)
	}
	if err == nil && preview.Outcome == "" {
		err = errNotTheAPI
	}
	return preview, err
}

func (c *console) plan(ctx context.Context, request lbr.Request) error {
	preview, err := c.api.plan(ctx, request)
	switch {
	case err != nil:
		return err
	case c.json:
		printJSON(c.out, preview, "  ")
	case request.Action == lbr.Reload && preview.Outcome == plan.Apply:
		c.out.say("The proxies would check and reload their configuration, as it is.")
	default:
		c.out.plan(preview)
	}
	switch {
	case len(preview.Conflicts) > 0:
		return fmt.Errorf("%w; choose another path or domain, or take the route over with replaceServiceId", errWouldBeRefused)
	case preview.Outcome == plan.Refuse:
		return errWouldBeRefused
	default:
		return nil
	}
}

func (s *screen) plan(preview plan.Plan) {
	for _, change := range preview.Changes {
		s.change(change)
	}
	for _, conflict := range preview.Conflicts {
		s.line(red.of("! "), plain.of("route "+routeName(conflict.Route)+" belongs to service "), bold.of(conflict.Owner))
	}
	for _, overlap := range preview.Overlaps {
		s.overlap(overlap)
	}
	if preview.Outcome != plan.Refuse {
		s.stages(preview)
	}
	s.warn(preview.Warnings...)
	switch {
	case len(preview.Conflicts) > 0:
	case preview.Reason != "":
		s.say(preview.Reason)
	case len(preview.Changes) == 0:
		s.say("No changes.")
	}
}

func (s *screen) overlap(overlap plan.Overlap) {
	calls := "calls to " + routeName(overlap.Calls)
	if overlap.From == overlap.To {
		s.line(faint.of("= "), plain.of(calls+" stay with service "), bold.of(overlap.To))
	} else {
		s.line(yellow.of("> "), plain.of(calls+" move from service "), bold.of(overlap.From), plain.of(" to "), bold.of(overlap.To))
	}
}

// stages says what would come before the change is live.
func (s *screen) stages(preview plan.Plan) {
	if gate := preview.Gate; gate != nil {
		check, host := gate.Check, ""
		if check.Host != "" {
			host = ", with Host: " + check.Host
		}
		s.line(bold.of("Health check: "), plain.of(fmt.Sprintf("%s must answer %s within %v.", joinFirst(gate.Upstreams, 5), healthcheck.Name(gate.Protocol, check), check.Deadline)))
		s.say(fmt.Sprintf("  Each agent tries every %v, for up to %v%s.", check.Interval, check.Timeout, host))
	}
	if rollout := preview.Rollout; rollout != nil {
		steps := lists.Map(rollout.Steps, func(percent int) string { return fmt.Sprintf("%d%%", percent) })
		quiet := "goes on"
		if rollout.WithoutTraffic == lbr.FailWithoutTraffic {
			quiet = "fails"
		}
		s.line(bold.of("Rollout: "), plain.of(fmt.Sprintf("%s, then 100%%, with each step watched for %v.", strings.Join(steps, ", "), rollout.StepTime)))
		s.say("  It is undone if the new upstreams do worse. With too few calls, it " + quiet + ".")
	}
}

var added, removed, changed = green.of("+"), red.of("-"), yellow.of("~")

func (s *screen) change(change plan.Change) {
	mark := map[plan.Kind]span{plan.Create: added, plan.Update: changed, plan.Delete: removed}[change.Kind]
	s.line(mark, plain.of(" "+string(change.Kind)+" service "), bold.of(change.ServiceID))

	var rows [][]span
	row := func(mark span, kind, value string) {
		rows = append(rows, []span{mark.colour.of("  " + mark.text + " " + kind), plain.of(value)})
	}
	for _, field := range change.Definition {
		switch {
		case field.From == nil:
			row(added, field.Field, string(field.To))
		case field.To == nil:
			row(removed, field.Field, string(field.From))
		default:
			row(changed, field.Field, string(field.From)+" -> "+string(field.To))
		}
	}
	for _, route := range change.RemovedRoutes {
		row(removed, "route", routeName(route))
	}
	for _, route := range change.AddedRoutes {
		row(added, "route", routeName(route))
	}
	upstreams := func(mark span, upstreams []lbr.Upstream) {
		for _, upstream := range upstreams {
			// What changed may be that the weight is back at the default.
			row(mark, "upstream", upstreamName(upstream, mark == changed))
		}
	}
	upstreams(removed, change.RemovedUpstreams)
	upstreams(changed, change.ChangedUpstreams)
	upstreams(added, change.AddedUpstreams)
	s.table(nil, rows)
}

func routeName(route events.Route) string {
	return route.Domain + route.Path + " in group " + route.Group
}

func upstreamName(upstream lbr.Upstream, evenDefaultWeight bool) string {
	details := []string{upstream.Address}
	if upstream.Group != lbr.DefaultUpstreamGroup {
		details = append(details, "upstream group "+upstream.Group)
	}
	if upstream.RackID != "" {
		details = append(details, "rack "+upstream.RackID)
	}
	if upstream.ResolvedAddress != "" {
		details = append(details, "at "+upstream.ResolvedAddress)
	}
	if evenDefaultWeight || upstream.Weight.Int() != lbr.DefaultWeight {
		details = append(details, "weight "+upstream.Weight.String())
	}
	if upstream.Drained {
		details = append(details, "drained")
	}
	return strings.Join(details, ", ")
}
