package cli

import (
	"context"
	"crypto/rand"
	"net/http"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// API is Ballast's HTTP API, for a command of another package that must find and call it as these do. No method repeats a call.
type API struct{ console }

// AddURLFlag gives a command the flag --url. Once its flags are read, open returns the API that the flag or the settings name.
func AddURLFlag(command *cobra.Command) (open func() (*API, error)) {
	a := &API{}
	command.Flags().StringVar(&a.url, "url", "", "where the API is, in place of BALLAST_URL")
	return func() (*API, error) { return a, a.open(command) }
}

// NewRequestID returns an id that shows which command made the request, and when. Its random part is
// long enough for many hosts that each send many requests in one second.
func NewRequestID(command string) string { return newID(command) + strings.ToLower(rand.Text()[:10]) }

// Services returns every service.
func (a *API) Services(ctx context.Context) ([]lbr.ServiceState, error) {
	states, err := get[[]lbr.ServiceState](ctx, a.api, "/state")
	return states, a.withAdvice(err)
}

// Service returns a service with the condition that its definition is still the same, which is [plan.Absent] if it does not exist.
func (a *API) Service(ctx context.Context, id string) (lbr.ServiceState, plan.Condition, error) {
	state, tag, err := a.api.taggedService(ctx, id)
	switch {
	case isNotFound(err):
		err = nil
	case err == nil && state.Service.ID != id:
		err = errNotTheAPI
	}
	return state, tag, a.withAdvice(err)
}

// Submit returns once a request is stored.
func (a *API) Submit(ctx context.Context, request lbr.Request, condition plan.Condition) error {
	body, err := encode(request)
	if err != nil {
		return err
	}
	path := "/request"
	if condition != "" {
		path += "?" + url.Values{plan.ConditionParameter: {string(condition)}}.Encode()
	}
	_, err = callJSON[lbr.Response](ctx, a.api, http.MethodPost, path, body)
	return a.withAdvice(err)
}

// Await returns a request's final response, or its latest after 10 s.
func (a *API) Await(ctx context.Context, id string) (lbr.Response, error) {
	response, err := get[lbr.Response](ctx, a.api, requestPath(id)+"?wait=10s")
	if err == nil && response.State == "" {
		err = errNotTheAPI
	}
	return response, err
}
