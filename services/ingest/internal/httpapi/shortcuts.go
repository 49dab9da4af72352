package httpapi

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// The routes in this file build a request for the caller, and submit it like any other.

// shortcut makes a handler that changes a stored service's upstreams.
func (a *API) shortcut(fill func(http.ResponseWriter, *http.Request, *lbr.Request) error) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		request := lbr.Request{ID: rand.Text(), UpstreamUpdateOnly: true}
		if err := fill(w, r, &request); apierror.HasCode(err, http.StatusRequestEntityTooLarge) {
			return err
		} else if err != nil {
			return apierror.New(http.StatusBadRequest, err.Error())
		}
		state, err := a.Requests.State(r.Context(), r.PathValue("serviceId"))
		if apierror.HasCode(err, http.StatusNotFound) {
			return apierror.New(http.StatusBadRequest, err.Error())
		} else if err != nil {
			return err
		}
		request.Service = state.Service
		parsed, err := parse.Validate(request)
		if err != nil {
			return err
		}
		parsed.IfDefinition = plan.Exists
		return a.submit(w, r, parsed, int(r.ContentLength))
	}
}

func addUpstream(_ http.ResponseWriter, r *http.Request, request *lbr.Request) (err error) {
	request.AddUpstreams, err = upstreamIn(r)
	return err
}

func removeUpstream(_ http.ResponseWriter, r *http.Request, request *lbr.Request) (err error) {
	request.RemoveUpstreams, err = upstreamIn(r)
	return err
}

func upstreamIn(r *http.Request) ([]lbr.Upstream, error) {
	text, err := requiredParam(r, "upstream")
	if err != nil {
		return nil, err
	}
	upstream, err := parse.Upstream(text)
	return []lbr.Upstream{upstream}, err
}

func replaceUpstreams(w http.ResponseWriter, r *http.Request, request *lbr.Request) error {
	body, err := readBody(w, r)
	if err == nil {
		request.ReplaceUpstreams, err = parse.Upstreams("the body", body)
	}
	if err == nil && len(request.ReplaceUpstreams) == 0 {
		err = errors.New("an empty list would replace nothing; remove the upstreams instead")
	}
	return err
}

// removeHost takes a host's upstreams out of every service.
func (a *API) removeHost(w http.ResponseWriter, r *http.Request) error {
	host, err := requiredParam(r, "host")
	if err != nil {
		return err
	}
	removals, err := session.UseLong(r.Context(), a.Sessions, func(ctx context.Context, s *store.Store) ([]lbr.Request, error) {
		return store.MapStates(ctx, s.State, func(state lbr.ServiceState) (lbr.Request, bool) { return removalOf(strings.Trim(host, "[]"), state) })
	})
	if err != nil {
		return err
	}
	responses := make([]lbr.Response, len(removals))
	var posting errgroup.Group
	posting.SetLimit(parallelCalls)
	for i, removal := range removals {
		posting.Go(func() error {
			parsed, err := parse.Validate(removal)
			if err == nil {
				responses[i], err = responseOf(a.Requests.Submit(callerOf(r), parsed, 0))
			}
			return err
		})
	}
	if err = posting.Wait(); err == nil {
		reply(w, http.StatusOK, responses)
	}
	return err
}

// removalOf returns the request that takes a host's upstreams out of a service, and whether it has any.
func removalOf(host string, state lbr.ServiceState) (lbr.Request, bool) {
	onHost := slices.DeleteFunc(state.Upstreams, func(upstream lbr.Upstream) bool {
		return !strings.EqualFold((&url.URL{Host: upstream.Address}).Hostname(), host)
	})
	return lbr.Request{ID: rand.Text(), Service: state.Service, RemoveUpstreams: onHost, UpstreamUpdateOnly: true}, len(onHost) > 0
}

// serviceAction makes a handler that deletes or reloads a service.
func (a *API) serviceAction(action lbr.Action) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		serviceID := r.PathValue("serviceId")
		if err := parse.CheckID(serviceID); err != nil {
			return apierror.New(http.StatusBadRequest, fmt.Sprintf("the service's id %v", err))
		}
		state, err := a.Requests.State(r.Context(), r.PathValue("serviceId"))
		missing := apierror.HasCode(err, http.StatusNotFound)
		if err != nil && !missing {
			return err
		}
		suffix := fmt.Sprintf("-%d-%s", time.Now().UnixMilli(), action)
		stem := strings.ToValidUTF8(serviceID[:min(len(serviceID), limit.IDBytes-len(suffix))], "")
		request := lbr.Request{ID: stem + suffix, Action: action, Service: state.Service}
		request.Service.ID = serviceID
		if action == lbr.Delete {
			request.RemoveUpstreams = state.Upstreams
			request.NoValidate, _ = strconv.ParseBool(r.URL.Query().Get("noValidate"))
			request.NoReload, _ = strconv.ParseBool(r.URL.Query().Get("noReload"))
		}
		parsed, err := parse.Validate(request)
		if err != nil {
			return err
		}
		if missing {
			parsed.Refuse("its service: Service " + serviceID + " not found")
		}
		return a.submit(w, r, parsed, 0)
	}
}
