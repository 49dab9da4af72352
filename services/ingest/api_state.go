package ingest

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
	"github.com/ballast-lb/ballast/services/internal/bus"
	"github.com/ballast-lb/ballast/services/internal/jskv"
)

// state returns a service's committed state, or a 404.
func (s *session) state(ctx context.Context, serviceID string) (lbr.ServiceState, error) {
	service, err := s.State.Service(ctx, serviceID)
	if err == nil && service.State == nil {
		err = jskv.ErrNotFound
	}
	if err != nil {
		return lbr.ServiceState{}, orNotFound(err, "service", serviceID)
	}
	return service.State.ServiceState, nil
}

// states returns every service's committed state, by id.
func (s *session) states(ctx context.Context) ([]lbr.ServiceState, error) {
	services, err := s.State.Services(ctx)
	states := []lbr.ServiceState{}
	for _, id := range slices.Sorted(maps.Keys(services)) {
		if state := services[id].State; state != nil {
			states = append(states, state.ServiceState)
		}
	}
	return states, err
}

func (in *Ingest) readState(r *http.Request) (state lbr.ServiceState, err error) {
	err = in.read(r.Context(), func(ctx context.Context, s *session) (err error) {
		state, err = s.state(ctx, r.PathValue("serviceId"))
		return err
	})
	return state, err
}

func (in *Ingest) getState(w http.ResponseWriter, r *http.Request) error {
	state, err := in.readState(r)
	if err == nil {
		w.Header().Set(plan.TagHeader, string(plan.Tag(state.Service)))
		reply(w, http.StatusOK, state)
	}
	return err
}

func (in *Ingest) getStates(w http.ResponseWriter, r *http.Request) error {
	var tag string
	var states []lbr.ServiceState
	err := in.survey(r.Context(), func(ctx context.Context, s *session) error {
		// The version is read first: one that is too old costs only a second fetch.
		version, err := s.State.Version(ctx)
		if tag = strconv.FormatUint(version, 10); err == nil && tag != strings.Trim(r.Header.Get("If-None-Match"), `"`) {
			states, err = s.states(ctx)
		}
		return err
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
		begin(w, http.StatusOK)
		packed, _ := gzip.NewWriterLevel(w, gzip.BestSpeed)
		defer packed.Close()
		encode(packed, states)
	default:
		reply(w, http.StatusOK, states)
	}
	return nil
}

func lookUpServices(ctx context.Context, s *session, r *http.Request) ([]lbr.ServiceState, error) {
	address, err := required(r, "hostPort")
	if err != nil {
		return nil, err
	}
	states, err := s.states(ctx)
	return slices.DeleteFunc(states, func(state lbr.ServiceState) bool {
		return !slices.ContainsFunc(state.Upstreams, func(upstream lbr.Upstream) bool { return upstream.Address == address })
	}), err
}

func getRenderedConfigs(ctx context.Context, s *session, r *http.Request) ([]events.File, error) {
	state, err := s.state(ctx, r.PathValue("serviceId"))
	if err != nil {
		return nil, err
	}
	for _, group := range state.Service.Groups {
		if files, err := s.Bus.Files(ctx, group, state.Service.ID); !errors.Is(err, bus.ErrNoResponders) {
			return files, err
		}
	}
	return nil, refusal(http.StatusServiceUnavailable, errors.New("none of the service's groups has a live agent"))
}
