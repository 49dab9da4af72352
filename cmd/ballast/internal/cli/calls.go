package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/ballast-lb/ballast/internal/request/backup"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// callJSON makes a call, and decodes its answer.
func callJSON[Answer any](ctx context.Context, api *apiClient, method, path string, body []byte) (answer Answer, err error) {
	answer, _, err = callJSONWithHeader[Answer](ctx, api, method, path, body)
	return answer, err
}

func callJSONWithHeader[Answer any](ctx context.Context, api *apiClient, method, path string, body []byte) (answer Answer, header http.Header, err error) {
	data, header, err := api.call(ctx, method, path, body)
	if err == nil {
		if err = json.Unmarshal(data, &answer); err != nil {
			err = fmt.Errorf("%w: %w", errNotTheAPI, err)
		}
	}
	return answer, header, err
}

var errNotTheAPI = errors.New("BALLAST_URL must be the address of `ballast serve` or `ballast ingest`, and this answer is not the API's")

func get[Answer any](ctx context.Context, api *apiClient, path string) (Answer, error) {
	return callJSON[Answer](ctx, api, http.MethodGet, path, nil)
}

// notFoundError is a service or a request that does not exist.
type notFoundError struct{ kind, id, advice string }

func (e notFoundError) Error() string {
	return fmt.Sprintf("there is no %s %q; %s", e.kind, e.id, e.advice)
}

func isNotFound(err error) bool {
	_, absent := errors.AsType[notFoundError](err)
	return absent
}

func noService(id string) error {
	return notFoundError{"service", id, "`ballast services` lists the services, and `ballast apply` makes one"}
}

func (r *apiClient) service(ctx context.Context, id string) (lbr.ServiceState, error) {
	state, _, err := r.taggedService(ctx, id)
	return state, err
}

// taggedService also returns the condition that the service's definition is still the same.
func (r *apiClient) taggedService(ctx context.Context, id string) (lbr.ServiceState, plan.Condition, error) {
	state, header, err := callJSONWithHeader[lbr.ServiceState](ctx, r, http.MethodGet, "/state/"+backup.Segment(id), nil)
	if isAPI404(err) {
		return state, plan.Absent, noService(id)
	}
	return state, plan.Condition(header.Get(plan.TagHeader)), err
}

func requestPath(id string) string { return "/request/" + backup.Segment(id) }

func (r *apiClient) request(ctx context.Context, id string) (lbr.Response, error) {
	response, err := get[lbr.Response](ctx, r, requestPath(id))
	if isAPI404(err) {
		err = notFoundError{"request", id, "`ballast history SERVICE` lists a service's requests"}
	}
	return response, err
}

// queued is an unfinished request.
type queued struct {
	ServiceID string `json:"serviceId"`
	RequestID string `json:"requestId"`
}

// history streams a service's requests, newest first, while visit returns true. The whole list can be gigabytes.
func (r *apiClient) history(ctx context.Context, serviceID string, visit func(lbr.Response) (more bool)) error {
	return r.follow(ctx, "/request/history/"+backup.Segment(serviceID), jsonType, func(from io.Reader) error {
		list := json.NewDecoder(from)
		opening, err := list.Token()
		if _, garbled := errors.AsType[*json.SyntaxError](err); garbled || err == nil && opening != json.Delim('[') {
			return errNotTheAPI
		} else if err != nil {
			return err
		}
		for list.More() {
			var response lbr.Response
			if err := list.Decode(&response); err != nil || !visit(response) {
				return err
			}
		}
		_, err = list.Token()
		return err
	})
}
