package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/internal/platform/shell"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// serviceHistory is a service's past, with the requests that are not part of it and bear on a rollback.
type serviceHistory struct {
	past
	// unfinished is the id of a request that may yet change the service, or "".
	unfinished string
	// undone is the newest request, if it did not succeed. Drains and unsuccessful rollbacks do not count.
	undone *lbr.Response
}

func (h serviceHistory) undoneNote() string {
	return fmt.Sprintf("the last request, %s, ended %s and left nothing to roll back", h.undone.RequestID, h.undone.State)
}

// idBefore returns the request after which the service was as at this point, or "" if it is not kept.
func (h serviceHistory) idBefore(point int) string {
	if point < 1 {
		return ""
	}
	return h.requests[point-1].ID
}

func (c *console) readHistory(ctx context.Context, current lbr.ServiceState) (history serviceHistory, err error) {
	var requests []pastRequest
	var newest *lbr.Response
	visit := func(response lbr.Response) (more bool) {
		request := response.Request
		// A request that only waits for calls to end is already part of the state.
		if wait := response.Waiting; wait != nil && wait.Decided && response.Phase == lbr.PhaseCheckApply {
			response.State = lbr.Success
		}
		if newest == nil && isAttemptedChange(response) {
			newest = &response
		}
		switch {
		case request == nil, request.Action == lbr.Reload:
		case !response.State.Final() && (response.Waiting == nil || !response.Waiting.Decided):
			history.unfinished = request.ID
		case response.State != lbr.Success:
		case request.Action == lbr.Delete:
			return false
		default:
			// Most requests repeat a definition, which can be large.
			if n := len(requests); n > 0 && reflect.DeepEqual(request.Service, requests[n-1].Service) {
				request.Service = requests[n-1].Service
			}
			requests = append(requests, pastRequest{Request: request, defines: setsDefinition(response)})
			if len(response.Timeline) > 0 {
				requests[len(requests)-1].at = response.Timeline[0].At
			}
		}
		return true
	}
	err = c.api.retry(ctx, func() error {
		requests, newest, history.unfinished = nil, nil, ""
		return c.api.history(ctx, current.Service.ID, visit)
	})
	// The history is in the order of results, and a request that waits for calls has its result late.
	slices.Reverse(requests)
	slices.SortStableFunc(requests, func(a, b pastRequest) int { return a.at.Compare(b.at) })
	history.past = newPast(requests, current.Upstreams)
	if newest != nil && newest.State != lbr.Success && newest.State.Final() {
		history.undone = newest
	}
	return history, err
}

// isAttemptedChange leaves out a rollback that did not succeed, so that it can be tried again.
func isAttemptedChange(response lbr.Response) bool {
	request := response.Request
	return request != nil && request.Action == lbr.Update && hostNamedBy(request) == "" &&
		(response.State == lbr.Success || !strings.HasPrefix(request.ID, rollbackAction+"-"))
}

var errNoOtherUpstreams = errors.New("no other upstreams")

// restoreUpstreams returns a request for the service as it was after the request with this id or, for "", before its upstreams last changed.
func (c *console) restoreUpstreams(ctx context.Context, current lbr.ServiceState, history serviceHistory, id string) (request lbr.Request, err error) {
	if history.unfinished != "" {
		return request, fmt.Errorf("request %s is changing the service just now; withdraw it with `ballast cancel %[1]s`, or wait for its end", shell.Quote(history.unfinished))
	}
	service, point := current.Service.ID, history.pointAfter(id)
	if id == "" {
		point = history.beforeLastChange()
	}
	switch {
	case id != "" && point == 0:
		if _, err := c.successfulRequest(ctx, service, id); err != nil {
			return request, err
		}
		return request, fmt.Errorf("request %s is not among the changes to service %s since it was last made; %s", id, service, historyAdvice(service))
	case id == "" && history.neverChanged():
		return request, errNoOtherUpstreams
	case point < history.known:
		return request, fmt.Errorf("the kept history of service %s cannot tell what its earlier upstreams were; "+
			"name them with `ballast apply --service %[1]s --only --skip-rollout --upstream ADDRESSES`", shell.Quote(service))
	case id == "" && history.undone != nil && point > 0:
		// Whoever rolls back a failed deploy does not mean to undo the good one before it.
		return request, fmt.Errorf("%s\nTo undo %s too, use `ballast rollback %s --upstreams --to %s`",
			history.undoneNote(), joinFirst(history.changesSince(point), 5), shell.Quote(service), shell.Quote(history.idBefore(point)))
	case id == "" && history.undone != nil:
		return request, fmt.Errorf("%s\nTo go further back, name the upstreams with `ballast apply --service %s --only --skip-rollout --upstream %s`",
			history.undoneNote(), shell.Quote(service), shell.Quote(strings.Join(plan.Addresses(history.upstreamsAt(point).list()), ",")))
	}

	request = lbr.Request{Service: *cmp.Or(history.definitionAt(point), &current.Service), ReplaceUpstreams: history.upstreamsAt(point).list(), NoRollout: true}
	states, err := get[[]lbr.ServiceState](ctx, c.api, "/state")
	if err != nil {
		return request, err
	}
	keepDrainedHosts(request.ReplaceUpstreams, current.Upstreams, states)
	if len(lbr.InService(request.ReplaceUpstreams)) == 0 {
		return request, fmt.Errorf("service %s would have no upstream in service: it had none then, or their hosts are drained now; %s", service, historyAdvice(service))
	}
	if request.Service.PreResolveUpstreamDNS {
		for i := range request.ReplaceUpstreams {
			request.ReplaceUpstreams[i].ResolvedAddress = ""
		}
	}

	if id != "" {
		c.stderr.say("Returning to the definition and the upstreams after request " + id)
	} else {
		c.stderr.say("Returning to the definition and the upstreams from before " + joinFirst(history.changesSince(point), 5))
	}
	if history.definitionAt(point) == nil {
		c.stderr.warn("it keeps today's definition, since the kept history does not have the one of that time")
	}
	if keepHealthCheck(&request.Service, current.Service) {
		c.stderr.say("It keeps today's health check, since there was none then")
	}
	return request, nil
}

// keepHealthCheck gives a definition with no health check today's, since old addresses may be dead.
func keepHealthCheck(earlier *lbr.Service, today lbr.Service) (kept bool) {
	then, _ := earlier.Options.Ballast() // Bad options have no health check.
	now, _ := today.Options.Ballast()
	if then.HealthCheck != nil || now.HealthCheck == nil {
		return false
	}
	ballast := copyObject(earlier.Options[ballastOption])
	ballast[healthCheckOption] = copyObject(today.Options[ballastOption])[healthCheckOption]
	earlier.Options = copyObject(map[string]any(earlier.Options))
	earlier.Options[ballastOption] = ballast
	return true
}

// keepDrainedHosts leaves today's upstreams their marks. It drains one that comes back just if any service has its host drained.
func keepDrainedHosts(upstreams, today []lbr.Upstream, states []lbr.ServiceState) {
	drained := map[string]bool{}
	for _, state := range states {
		for _, upstream := range state.Upstreams {
			if upstream.Drained {
				drained[hostport.Host(upstream.Address)] = true
			}
		}
	}
	present := setOf(today)
	for i, upstream := range upstreams {
		upstreams[i].Drained = present[keyOf(upstream)].Drained || !present.has(upstream) && drained[hostport.Host(upstream.Address)]
	}
}

// upstreamsLeft says how today's upstreams differ from those after the request with this id or, for "", from the last other ones.
// It returns "" if they do not, or if the history cannot tell.
func (h serviceHistory) upstreamsLeft(current lbr.ServiceState, id string) string {
	point, command := h.pointAfter(id), "ballast rollback "+shell.Quote(current.Service.ID)+" --upstreams"
	if id == "" {
		point = h.beforeLastChange()
	}
	if point < h.known || id != "" && point == 0 {
		return ""
	}
	if point > 0 && (id != "" || h.undone != nil) {
		command += " --to " + shell.Quote(h.idBefore(point))
	}
	earlier := h.upstreamsAt(point)
	if len(earlier) == 0 || !effectOf(earlier, setOf(current.Upstreams)).changed {
		return ""
	}
	names := func(upstreams []lbr.Upstream) string { return cmp.Or(joinFirst(plan.Addresses(upstreams), 3), "none") }
	difference := "were " + names(earlier.list()) + ", and stay " + names(current.Upstreams)
	if slices.Equal(plan.Addresses(earlier.list()), plan.Addresses(current.Upstreams)) {
		difference = "had other weights or groups, and stay as they are"
	}
	return fmt.Sprintf("the upstreams %s; `%s` restores them", difference, command)
}
