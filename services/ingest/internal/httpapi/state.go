package httpapi

import (
	"compress/gzip"
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/requests"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/bus"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// allStates returns every service's committed state, sorted by id.
func allStates(ctx context.Context, s *store.Store) ([]lbr.ServiceState, error) {
	services, err := s.State.Services(ctx)
	states := []lbr.ServiceState{}
	for _, id := range slices.Sorted(maps.Keys(services)) {
		if state := services[id].State; state != nil {
			states = append(states, state.ServiceState)
		}
	}
	return states, err
}

func (a *API) getState(w http.ResponseWriter, r *http.Request) error {
	state, err := a.Requests.State(r.Context(), r.PathValue("serviceId"))
	if err == nil {
		w.Header().Set(plan.TagHeader, string(plan.Tag(state.Service)))
		reply(w, http.StatusOK, state)
	}
	return err
}

func (a *API) getStates(w http.ResponseWriter, r *http.Request) error {
	var tag string
	states, err := session.UseLong(r.Context(), a.Sessions, func(ctx context.Context, s *store.Store) ([]lbr.ServiceState, error) {
		// The version is read before the states. If it is older than they are, the client only fetches them again.
		version, err := s.State.Version(ctx)
		tag = strconv.FormatUint(version, 10)
		if err != nil || tag == strings.Trim(r.Header.Get("If-None-Match"), `"`) {
			return nil, err
		}
		return allStates(ctx, s)
	})
	if err != nil {
		return err
	}
	// Baragon's tag has no quotes, and its clients read it as a number.
	w.Header().Set("ETag", tag)
	w.Header().Set("Vary", "Accept-Encoding")
	switch {
	case states == nil:
		w.WriteHeader(http.StatusNotModified)
	case strings.Contains(r.Header.Get("Accept-Encoding"), "gzip"):
		w.Header().Set("Content-Encoding", "gzip")
		writeHeader(w, http.StatusOK)
		packed, _ := gzip.NewWriterLevel(w, gzip.BestSpeed)
		defer packed.Close()
		encode(packed, states)
	default:
		reply(w, http.StatusOK, states)
	}
	return nil
}

func lookUpServices(ctx context.Context, s *store.Store, r *http.Request) ([]lbr.ServiceState, error) {
	address, err := requiredParam(r, "hostPort")
	if err != nil {
		return nil, err
	}
	states, err := allStates(ctx, s)
	return slices.DeleteFunc(states, func(state lbr.ServiceState) bool {
		return !slices.ContainsFunc(state.Upstreams, func(upstream lbr.Upstream) bool { return upstream.Address == address })
	}), err
}

func getRenderedConfigs(ctx context.Context, s *store.Store, r *http.Request) ([]events.File, error) {
	state, err := requests.ReadState(ctx, s, r.PathValue("serviceId"))
	if err != nil {
		return nil, err
	}
	for _, group := range state.Service.Groups {
		if files, err := s.Bus.Files(ctx, group, state.Service.ID); !errors.Is(err, bus.ErrNoResponders) {
			return files, err
		}
	}
	return nil, apierror.New(http.StatusServiceUnavailable, "none of the service's groups has a live agent")
}
