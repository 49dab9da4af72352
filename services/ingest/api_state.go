package ingest

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// listWithin bounds a read of every service, which no scheduler waits for.
const listWithin = 30 * time.Second

func (in *Ingest) getStates(w http.ResponseWriter, r *http.Request) error {
	if err := in.link.up(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(r.Context(), listWithin)
	defer cancel()
	var services map[string]record.Service
	err := in.link.use(ctx, func(ctx context.Context, s *session) (err error) {
		services, err = s.Services(ctx)
		return err
	})
	if err != nil {
		return err
	}
	states := []lbr.ServiceState{}
	for _, id := range slices.Sorted(maps.Keys(services)) {
		if state := services[id].State; state != nil {
			states = append(states, state.ServiceState)
		}
	}
	reply(w, http.StatusOK, states)
	return nil
}

func (in *Ingest) getState(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("serviceId")
	var service record.Service
	err := in.read(r.Context(), func(ctx context.Context, s *session) (err error) {
		if service, err = s.Service(ctx, id); err == nil && service.State == nil {
			err = store.ErrNotFound
		}
		return err
	})
	if err != nil {
		return orNotFound(err, "service", id)
	}
	reply(w, http.StatusOK, service.State.ServiceState)
	return nil
}
