package ingest

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/dashboard"
	"github.com/ballast-lb/ballast/services/internal/record"
)

func TestTheDashboardsFilesAreOpenAndItsDataIsGuarded(t *testing.T) {
	f := newFixture(t, Config{AuthKey: "key", CloseReads: true})
	visit := func(path, header, value string) *httptest.ResponseRecorder {
		answer, call := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, path, nil)
		call.Header.Set(header, value)
		f.ingest.ServeHTTP(answer, call)
		return answer
	}
	for path, want := range map[string]string{"/": "ui/", "/ui": "ui/", "/baragon/v2": "v2/ui/", "/baragon/v2/": "ui/", "/baragon/v2/ui": "ui/", "/ui/": ""} {
		if got := visit(path, "Accept", "text/html").Header().Get("Location"); got != want {
			t.Errorf("%s leads to %q, want %q", path, got, want)
		}
	}
	page := visit("/ui/", "Accept", "text/html").Header()
	if policy := page.Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none';") || strings.Contains(policy, "unsafe") {
		t.Errorf("the page's policy is %q", policy)
	}
	if code := visit("/ui/", "If-None-Match", page.Get("ETag")).Code; code != http.StatusNotModified {
		t.Errorf("a page that the browser has gave %d", code)
	}
	for _, path := range []string{"/ui/pages", "/ui/missing.js", "/ui/data/missing"} {
		f.Expect(http.StatusNotFound, "there is no such route", http.MethodGet, path, nil)
	}
	for _, view := range []string{"overview", "services", "service", "requests", "request", "groups"} {
		f.Expect(http.StatusForbidden, "needs a valid key", http.MethodGet, "/ui/data/"+view, nil)
		f.Expect(http.StatusForbidden, "needs a valid key", http.MethodGet, "/baragon/v2/ui/data/"+view, nil)
	}
	f.Expect(http.StatusBadRequest, "?page= must be", http.MethodGet, "/ui/data/services?page=0", nil, "Authorization", "Bearer key")
	f.Expect(http.StatusOK, `"exists":false`, http.MethodGet, "/ui/data/service?service=none", nil, "Authorization", "Bearer key")
}

func TestTheDashboardFindsRequestsFromLongBeforeItWasOpened(t *testing.T) {
	f := newFixture(t, Config{})
	f.Post(api.Add("old", web, "a:1"))
	f.finish("old", lbr.PhaseReverted)
	f.Post(api.Add("stuck", api.Service("other"), "a:1"))
	stuck, err := f.store.Requests.Get(t.Context(), "stuck")
	// Each write moves the end of the bucket on.
	for i := 0; i < 1600 && err == nil; i++ {
		err = f.store.Requests.SaveCheckpoint(t.Context(), record.Checkpoint{Resume: stuck.Sequence})
	}
	if err != nil {
		t.Fatal(err)
	}
	lists := func(query, want string) {
		t.Helper()
		testenv.Eventually(t, func() error {
			list, err := api.Fetch[dashboard.RequestList](f.Client, http.MethodGet, "/ui/data/requests"+query, nil)
			got := ""
			for _, row := range list.Rows {
				got += fmt.Sprint(row.ID, " ", row.State, ";")
			}
			if err == nil && got != want {
				err = fmt.Errorf("%q lists %q, want %q", query, got, want)
			}
			return err
		})
	}
	lists("", "stuck WAITING;")
	lists("?service=web", "old FAILED;")
	f.Post(api.Add("new", web, "b:1"))
	f.Cancel("new")
	lists("?service=web", "new CANCELING;old FAILED;")
	f.finish("new", lbr.PhaseCanceled)
	lists("?service=web", "new CANCELED;old FAILED;")
}

func TestTheDashboardLeavesOutAForgottenAgent(t *testing.T) {
	f := newFixture(t, Config{})
	live := events.Presence{Agent: events.AgentKey{Group: "edge", Instance: "1"}, Name: "live", Liveness: events.Live}
	forgotten := events.Presence{Agent: events.AgentKey{Group: "edge", Instance: "2"}, Liveness: events.Gone, Unlisted: true}
	for _, agent := range []events.Presence{live, forgotten} {
		if _, err := f.store.Agents.Join(t.Context(), agent); err != nil {
			t.Fatal(err)
		}
	}
	groups := api.Must[dashboard.GroupList](f.Client, http.MethodGet, "/ui/data/groups", nil).Groups
	if len(groups) != 1 || len(groups[0].Agents) != 1 || groups[0].Agents[0].Name != "live" {
		t.Errorf("the groups are %+v", groups)
	}
}
