package ingest

import (
	"context"
	"errors"
	"net/http"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/services/ingest/internal/dashboard"
)

// withDashboard serves /ui/ under both roots, and leaves all else to the API. Its files hold
// no data and need no key. Its data is no part of the API, and is guarded like any read.
func (in *Ingest) withDashboard(api http.Handler) http.Handler {
	data := map[string]handler{
		"overview": show(in, getOverview),
		"services": show(in, listServices),
		"service":  show(in, showService),
		"requests": show(in, listRequests),
		"request":  show(in, in.showRequest),
		"groups":   show(in, listGroups),
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		rest := strings.TrimPrefix(r.URL.Path, baragonRoot)
		name, inside := strings.CutPrefix(rest, "/ui/")
		view, isData := strings.CutPrefix(name, "data/")
		browsing := strings.Contains(r.Header.Get("Accept"), "text/html")
		switch {
		case r.Method != http.MethodGet && r.Method != http.MethodHead:
			api.ServeHTTP(w, r)
		case inside && isData && data[view] != nil:
			w.Header().Set("Cache-Control", "no-store")
			in.guard(toRead, data[view]).ServeHTTP(w, r)
		case inside && dashboard.ServeFile(w, r, name):
		case rest == "/ui", rest == "/" && browsing:
			redirect(w, "ui/")
		case r.URL.Path == baragonRoot && browsing:
			redirect(w, path.Base(baragonRoot)+"/ui/")
		default:
			api.ServeHTTP(w, r)
		}
	})
}

// redirect keeps its target relative, so that it holds behind a gateway that adds a prefix.
func redirect(w http.ResponseWriter, target string) {
	w.Header().Set("Location", target)
	w.WriteHeader(http.StatusFound)
}

// show is ask for a page that would rather say that the store is slow than wait for it.
func show[View any](in *Ingest, view func(context.Context, *session, *http.Request) (View, error)) handler {
	const patience = 4 * time.Second
	return ask(in, func(ctx context.Context, s *session, r *http.Request) (View, error) {
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		return view(ctx, s, r)
	})
}

func queryOf(r *http.Request) (dashboard.Query, error) {
	values := r.URL.Query()
	query := dashboard.Query{Search: values.Get("q"), Only: values.Get("only"), Service: values.Get("service"), Page: 1}
	if text := values.Get("page"); text != "" {
		page, err := strconv.Atoi(text)
		if err != nil || page < 1 {
			return query, refusal(http.StatusBadRequest, errors.New("?page= must be a whole number from 1 up"))
		}
		query.Page = page
	}
	return query, nil
}

func getOverview(ctx context.Context, s *session, _ *http.Request) (dashboard.Overview, error) {
	return s.board.Overview(ctx, leaderSilence)
}

func listServices(ctx context.Context, s *session, r *http.Request) (dashboard.ServiceList, error) {
	query, err := queryOf(r)
	if err != nil {
		return dashboard.ServiceList{}, err
	}
	return s.board.Services(ctx, query)
}

func showService(ctx context.Context, s *session, r *http.Request) (dashboard.ServiceView, error) {
	query, err := queryOf(r)
	if err != nil {
		return dashboard.ServiceView{}, err
	}
	return s.board.Service(ctx, query)
}

func listRequests(ctx context.Context, s *session, r *http.Request) (dashboard.RequestList, error) {
	query, err := queryOf(r)
	if err != nil {
		return dashboard.RequestList{}, err
	}
	return s.board.Requests(ctx, query)
}

func (in *Ingest) showRequest(ctx context.Context, s *session, r *http.Request) (dashboard.RequestView, error) {
	id := r.URL.Query().Get("id")
	stored, err := s.Requests.Get(ctx, id)
	if err != nil {
		return dashboard.RequestView{}, orNotFound(err, "request", id)
	}
	response, err := in.standing(ctx, s, stored)
	return dashboard.ViewOfRequest(stored.ServiceID, response), err
}

func listGroups(ctx context.Context, s *session, _ *http.Request) (dashboard.GroupList, error) {
	return s.board.Groups(ctx)
}
