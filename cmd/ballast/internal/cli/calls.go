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

// ask makes a call, and decodes its answer.
func ask[Answer any](ctx context.Context, api *remote, method, path string, body []byte) (answer Answer, err error) {
	answer, _, err = askWithHeader[Answer](ctx, api, method, path, body)
	return answer, err
}

func askWithHeader[Answer any](ctx context.Context, api *remote, method, path string, body []byte) (answer Answer, header http.Header, err error) {
	data, header, err := api.call(ctx, method, path, body)
	if err == nil {
		if err = json.Unmarshal(data, &answer); err != nil {
			err = fmt.Errorf("%w: %w", errNotTheAPI, err)
		}
	}
	return answer, header, err
}

var errNotTheAPI = errors.New("BALLAST_URL must be the address of `ballast serve` or `ballast ingest`, and this answer is not the API's")

func get[Answer any](ctx context.Context, api *remote, path string) (Answer, error) {
	return ask[Answer](ctx, api, http.MethodGet, path, nil)
}

// absentError is a service or a request that does not exist.
type absentError struct{ kind, id, advice string }

func (e absentError) Error() string {
	return fmt.Sprintf("there is no %s %q; %s", e.kind, e.id, e.advice)
}

func isAbsent(err error) bool {
	_, absent := errors.AsType[absentError](err)
	return absent
}

func noService(id string) error {
	return absentError{"service", id, "`ballast services` lists those there are, and `ballast apply` makes one"}
}

func (r *remote) service(ctx context.Context, id string) (lbr.ServiceState, error) {
	state, _, err := r.taggedService(ctx, id)
	return state, err
}

// taggedService also returns the condition that the service's definition is still the same.
func (r *remote) taggedService(ctx context.Context, id string) (lbr.ServiceState, plan.Condition, error) {
	state, header, err := askWithHeader[lbr.ServiceState](ctx, r, http.MethodGet, "/state/"+backup.Segment(id), nil)
	if notFound(err) {
		return state, plan.Absent, noService(id)
	}
	return state, plan.Condition(header.Get(plan.TagHeader)), err
}

func requestPath(id string) string { return "/request/" + backup.Segment(id) }

func (r *remote) request(ctx context.Context, id string) (lbr.Response, error) {
	response, err := get[lbr.Response](ctx, r, requestPath(id))
	if notFound(err) {
		err = absentError{"request", id, "`ballast history SERVICE` lists a service's requests"}
	}
	return response, err
}

// queued is an unfinished request.
type queued struct {
	ServiceID string `json:"serviceId"`
	RequestID string `json:"requestId"`
}

// history hands over a service's requests, newest first, for as long as more are wanted. All of them can be gigabytes.
func (r *remote) history(ctx context.Context, serviceID string, visit func(lbr.Response) (more bool)) error {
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
