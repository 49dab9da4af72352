package httpapi

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/plainjson"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/requests"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/bus"
	"github.com/ballast-lb/ballast/services/internal/store"
)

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
	states, err := session.UseLong(r.Context(), a.Sessions, func(ctx context.Context, s *store.Store) ([]json.RawMessage, error) {
		// The version is read before the states. If it is older than they are, the client only fetches them again.
		version, err := s.State.Version(ctx)
		tag = strconv.FormatUint(version, 10)
		if err != nil || tag == strings.Trim(r.Header.Get("If-None-Match"), `"`) {
			return nil, err
		}
		// Each is encoded as it is read, since its text takes much less memory than its value.
		return store.MapStates(ctx, s.State, func(state lbr.ServiceState) (json.RawMessage, bool) {
			return bytes.TrimSpace(plainjson.Encode(state, "")), true
		})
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
		writeList(packed, states)
	default:
		writeHeader(w, http.StatusOK)
		writeList(w, states)
	}
	return nil
}

// writeList is [encode] for a list that is too large to copy. Only a caller that has left can make a write fail.
func writeList(w io.Writer, items []json.RawMessage) {
	out := bufio.NewWriterSize(w, 64<<10)
	_ = out.WriteByte('[')
	for i, item := range items {
		if i > 0 {
			_ = out.WriteByte(',')
		}
		_, _ = out.Write(item)
	}
	_, _ = out.WriteString("]\n")
	_ = out.Flush()
}

func lookUpServices(ctx context.Context, s *store.Store, r *http.Request) ([]lbr.ServiceState, error) {
	address, err := requiredParam(r, "hostPort")
	if err != nil {
		return nil, err
	}
	return store.MapStates(ctx, s.State, func(state lbr.ServiceState) (lbr.ServiceState, bool) {
		return state, slices.ContainsFunc(state.Upstreams, func(upstream lbr.Upstream) bool { return upstream.Address == address })
	})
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
