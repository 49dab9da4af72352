package httpapi

import (
	"cmp"
	"context"
	"net/http"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/auth"
	"github.com/ballast-lb/ballast/services/ingest/internal/dashboard"
	"github.com/ballast-lb/ballast/services/ingest/internal/requests"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// withDashboard serves /ui/ under both roots, and leaves all else to the API. Its files hold
// no data and need no key. Its data is no part of the API, and is guarded like any read.
func (a *API) withDashboard(api http.Handler) http.Handler {
	data := map[string]handler{
		"overview": withView(a, a.getOverview),
		"services": withView(a, withQuery(a, (*dashboard.Dashboard).Services)),
		"service":  withView(a, withQuery(a, (*dashboard.Dashboard).Service)),
		"requests": withView(a, withQuery(a, (*dashboard.Dashboard).Requests)),
		"request":  withView(a, a.getRequestView),
		"groups":   withView(a, a.getGroupList),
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
			a.authorized(auth.Read, data[view]).ServeHTTP(w, r)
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

// redirect keeps its target relative, so that it works behind a gateway that adds a prefix.
func redirect(w http.ResponseWriter, target string) {
	w.Header().Set("Location", target)
	w.WriteHeader(http.StatusFound)
}

// withView is withJSON with a short timeout, so that a page can say that the store is slow.
func withView[View any](a *API, view storeCall[View]) handler {
	return withJSON(a, func(ctx context.Context, s *store.Store, r *http.Request) (View, error) {
		ctx, cancel := context.WithTimeout(ctx, 4*time.Second)
		defer cancel()
		return view(ctx, s, r)
	})
}

// withQuery passes a call's search, filter and page to a view of the board.
func withQuery[View any](a *API, view func(*dashboard.Dashboard, context.Context, dashboard.Query) (View, error)) storeCall[View] {
	return func(ctx context.Context, _ *store.Store, r *http.Request) (none View, err error) {
		values := r.URL.Query()
		page, err := strconv.Atoi(cmp.Or(values.Get("page"), "1"))
		if err != nil || page < 1 {
			return none, apierror.New(http.StatusBadRequest, "?page= must be a whole number from 1 up")
		}
		return view(a.board.Load(), ctx, dashboard.Query{Search: values.Get("q"), Only: values.Get("only"), Service: values.Get("service"), Page: page})
	}
}

func (a *API) getOverview(ctx context.Context, _ *store.Store, _ *http.Request) (dashboard.Overview, error) {
	return a.board.Load().Overview(ctx, maxLeaseAge)
}

func (a *API) getGroupList(ctx context.Context, _ *store.Store, _ *http.Request) (dashboard.GroupList, error) {
	return a.board.Load().Groups(ctx)
}

func (a *API) getRequestView(ctx context.Context, s *store.Store, r *http.Request) (dashboard.RequestView, error) {
	id := r.URL.Query().Get("id")
	stored, err := s.Requests.Get(ctx, id)
	if err != nil {
		return dashboard.RequestView{}, requests.OrNotFound(err, "request", id)
	}
	response, err := a.Requests.StatusOf(ctx, s, stored)
	if err != nil {
		return dashboard.RequestView{}, requests.OrNotFound(err, "request", id)
	}
	return a.board.Load().Request(ctx, stored.ServiceID, response)
}
