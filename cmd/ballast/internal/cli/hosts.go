package cli

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/platform/spelling"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// serviceView is a service's state with its unfinished requests, oldest first. One that does not exist yet has only its id.
type serviceView struct {
	lbr.ServiceState
	unfinished []lbr.Response
}

// serviceViews reads the requests before the states, so that one that ends meanwhile is in at least one of them.
func (r *apiClient) serviceViews(ctx context.Context) ([]serviceView, error) {
	queue, err := get[[]queued](ctx, r, "/request")
	if err != nil {
		return nil, err
	}
	responses, err := r.requests(ctx, queue)
	if err != nil {
		return nil, err
	}
	states, err := get[[]lbr.ServiceState](ctx, r, "/state")
	views := map[string]serviceView{}
	for _, state := range states {
		views[state.Service.ID] = serviceView{ServiceState: state}
	}
	for _, response := range responses {
		if response.State.Final() || response.Request == nil {
			continue
		}
		request := response.Request
		view := views[request.Service.ID]
		if request.ReplaceServiceID != "" && len(addedBy(request))+len(view.Upstreams) == 0 {
			// A rename brings the upstreams of the service that it replaces.
			request.AddUpstreams = views[request.ReplaceServiceID].Upstreams
		}
		view.Service.ID, view.unfinished = request.Service.ID, append(view.unfinished, response)
		views[request.Service.ID] = view
	}
	return lists.Map(slices.Sorted(maps.Keys(views)), func(id string) serviceView { return views[id] }), err
}

func (r *apiClient) requests(ctx context.Context, queue []queued) ([]lbr.Response, error) {
	responses := make([]lbr.Response, len(queue))
	reads, ctx := errgroup.WithContext(ctx)
	reads.SetLimit(parallelCalls)
	for i, request := range queue {
		reads.Go(func() (err error) {
			responses[i], err = r.request(ctx, request.RequestID)
			return err
		})
	}
	return responses, reads.Wait()
}

func onHost(host string, upstreams []lbr.Upstream) []lbr.Upstream {
	return slices.DeleteFunc(append([]lbr.Upstream{}, upstreams...), func(upstream lbr.Upstream) bool {
		return !hostport.OnHost(host, upstream.Address, upstream.ResolvedAddress)
	})
}

// incoming returns the upstreams that unfinished requests are bringing, each with its request's id.
func (v serviceView) incoming() []lbr.Upstream {
	present, incoming := setOf(v.Upstreams), upstreamSet{}
	for _, response := range v.unfinished {
		for _, upstream := range addedBy(response.Request) {
			if !present.has(upstream) {
				upstream.RequestID = response.RequestID
				incoming[keyOf(upstream)] = upstream
			}
		}
	}
	return incoming.list()
}

// known returns every upstream that the service has, or that an unfinished request names.
func (v serviceView) known() []lbr.Upstream {
	known := slices.Concat(v.Upstreams, v.incoming())
	for _, response := range v.unfinished {
		known = append(known, response.Request.RemoveUpstreams...)
	}
	return known
}

func (v serviceView) uses(host string) bool { return len(onHost(host, v.known())) > 0 }

// mayCall also counts the calls to upstreams that a request has removed without naming them.
func (v serviceView) mayCall(host string) bool {
	return v.uses(host) || slices.ContainsFunc(v.unfinished, func(response lbr.Response) bool {
		return response.Waiting != nil && slices.ContainsFunc(response.Waiting.Calls, func(calls lbr.OpenCalls) bool { return hostport.OnHost(host, calls.Upstream) })
	})
}

// outcomes returns the upstreams as they are, and as they will be after each unfinished request if all succeed.
func (v serviceView) outcomes() [][]lbr.Upstream {
	set, outcomes := setOf(v.Upstreams), [][]lbr.Upstream{v.Upstreams}
	for _, response := range v.unfinished {
		set = set.after(response.Request)
		outcomes = append(outcomes, set.list())
	}
	return outcomes
}

// dependsOn reports whether all of the upstreams in service are on the host, now or after an unfinished request.
func (v serviceView) dependsOn(host string) bool {
	return slices.ContainsFunc(v.outcomes(), func(upstreams []lbr.Upstream) bool {
		serving := lbr.InService(upstreams)
		return len(serving) > 0 && len(onHost(host, serving)) == len(serving)
	})
}

// marked returns the upstreams on the host that have the drained mark, or lack it, now or after an unfinished request.
func (v serviceView) marked(host string, drained bool) []lbr.Upstream {
	return slices.DeleteFunc(onHost(host, slices.Concat(v.outcomes()...)), func(upstream lbr.Upstream) bool { return upstream.Drained != drained })
}

func hostsOf(views []serviceView) []string {
	var hosts []string
	for _, view := range views {
		for _, upstream := range view.known() {
			hosts = append(hosts, hostport.Host(upstream.Address), hostport.Host(upstream.ResolvedAddress))
		}
	}
	return slices.DeleteFunc(lists.Union(hosts), func(host string) bool { return host == "" })
}

// unusedHost says that nothing is on a host, and which hosts may have been meant.
func unusedHost(host string, views []serviceView) string {
	const most = 3
	var nearest []string
	for hosts := hostsOf(views); len(hosts) > 0 && len(nearest) < most; {
		next := spelling.Nearest(host, hosts)
		nearest, hosts = append(nearest, next), slices.DeleteFunc(hosts, func(other string) bool { return other == next })
	}
	text := "no service has an upstream on " + host
	if len(nearest) > 0 {
		text += "; the nearest hosts in use: " + strings.Join(nearest, ", ")
	}
	return text
}

func checkHost(host string) error {
	switch err := hostport.CheckHost(host); {
	case err == nil:
		return nil
	case hostport.Host(host) != "":
		return fmt.Errorf("the host is %q, and %w\n%s stands for all of its ports. For one upstream, use `ballast upstream add SERVICE %[1]s --weight N`, where 0 drains it",
			host, err, hostport.Host(host))
	default:
		return fmt.Errorf("the host is %q, and %w", host, err)
	}
}
