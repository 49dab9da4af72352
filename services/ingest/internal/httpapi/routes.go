package httpapi

import (
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/internal/request/code"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/auth"
)

// baragonRoot is where Baragon's shipped configuration puts its API.
const baragonRoot = "/baragon/v2"

type route struct {
	method, path string
	access       auth.Access
	handle       handler
}

func (a *API) routes() []route {
	const get, post, put, del = http.MethodGet, http.MethodPost, http.MethodPut, http.MethodDelete
	return []route{
		{post, "/request", auth.Submit, a.postRequest},
		{get, "/request", auth.Read, withJSON(a, getQueue)},
		{get, "/request/{id}", auth.Read, a.getRequest},
		{del, "/request/{id}", auth.Submit, a.deleteRequest},
		{post, "/request/promote/{id}", auth.Write, a.promoteRequest},
		{get, "/request/history/{serviceId}", auth.Read, a.getHistory},
		{put, "/request/upstreams/{serviceId}", auth.Write, a.shortcut(addUpstream)},
		{del, "/request/upstreams/{serviceId}", auth.Write, a.shortcut(removeUpstream)},
		{post, "/request/upstreams/{serviceId}", auth.Write, a.shortcut(replaceUpstreams)},
		{del, "/request/upstream", auth.Write, a.removeHost},
		{post, "/plan", auth.Write, a.postPlan},

		{get, "/state", auth.Read, a.getStates},
		{get, "/state/{serviceId}", auth.ReadState, a.getState},
		{del, "/state/{serviceId}", auth.Write, a.serviceAction(lbr.Delete)},
		{post, "/state/{serviceId}/reload", auth.Write, a.serviceAction(lbr.Reload)},
		{get, "/service-lookup", auth.Read, withJSON(a, lookUpServices)},
		{get, "/renderedConfigs/{serviceId}", auth.Read, withJSON(a, getRenderedConfigs)},
		{get, "/weights/{serviceId}", auth.Read, a.getWeights},

		{get, "/load-balancer", auth.Read, withJSON(a, getGroupNames)},
		{get, "/load-balancer/all", auth.Read, withJSON(a, getGroups)},
		{get, "/load-balancer/{group}", auth.Read, withJSON(a, getGroup)},
		{get, "/load-balancer/{group}/count", auth.Read, withJSON(a, getTargetCount)},
		{post, "/load-balancer/{group}/count", auth.Write, withJSON(a, setTargetCount)},
		{get, "/load-balancer/{group}/hosts", auth.Read, withJSON(a, getHosts)},
		{get, "/load-balancer/{group}/agents", auth.Read, withJSON(a, getLiveAgents)},
		{get, "/load-balancer/{group}/known-agents", auth.Read, withJSON(a, getKnownAgents)},
		{del, "/load-balancer/{group}/known-agents/{agentId}", auth.Write, a.noContent(forgetAgent)},
		{post, "/load-balancer/{group}/retire", auth.Write, withJSON(a, retire)},
		{get, "/load-balancer/{group}/base-path/all", auth.Read, withJSON(a, getBasePaths)},
		{get, "/load-balancer/{group}/base-path", auth.Read, withJSON(a, getBasePathOwner)},
		{del, "/load-balancer/{group}/base-path", auth.Write, a.noContent(clearBasePath)},

		{post, "/aliases/{name}", auth.Write, a.postAlias},
		{get, "/aliases/{name}", auth.Write, withJSON(a, getAlias)},
		{del, "/aliases/{name}", auth.Write, a.noContent(deleteAlias)},

		{get, "/backup", auth.Write, withJSON(a, getBackup)},
		{post, "/restore", auth.Write, a.postRestore},

		{get, "/auth/key/verify", auth.Write, verifyKey},
		{get, "/auth/keys", auth.Master, withJSON(a, getKeys)},
		{post, "/auth/keys", auth.Master, a.postKey},
		{del, "/auth/keys/{key}", auth.Master, withJSON(a, expireKey)},

		{get, "/status", auth.Read, withJSON(a, getStatus)},
		{get, "/status/master", auth.Read, withJSON(a, getStatus)},
		{get, "/metrics", auth.Read, a.getMetrics},
		{get, "/workers", auth.Read, withJSON(a, a.getWorkers)},
		{get, "/schemas/{file}", auth.Read, getSchema},
	}
}

// unsupported lists Baragon's routes for cloud providers, under any method.
var unsupported = []string{
	"/elbs", "/elbs/", "/albs", "/albs/", "/checkin/{group}/{step}", "/purgeCache/{serviceId}",
	"/load-balancer/{group}/sources", "/load-balancer/{group}/traffic-source",
}

var errUnsupported = apierror.New(http.StatusNotImplemented,
	"there is no support in Ballast for ELB, ALB, Google Cloud, Cloudflare, traffic sources, check-in or cache purging")

func (a *API) newRouter() http.Handler {
	mux := http.NewServeMux()
	for _, root := range []string{"", baragonRoot} {
		for _, route := range a.routes() {
			mux.Handle(route.method+" "+root+route.path, a.countErrors(a.authorized(route.access, route.handle)))
		}
		for _, path := range unsupported {
			mux.Handle(root+path, refuseWith(errUnsupported))
		}
	}
	origins := http.NewCrossOriginProtection()
	origins.SetDenyHandler(refuseWith(apierror.New(http.StatusForbidden, "a page from another origin cannot make changes")))
	return limitTransfers(a.TransferTimeout, origins.Handler(a.withDashboard(dispatch(mux))))
}

func refuseWith(err error) handler {
	return func(http.ResponseWriter, *http.Request) error { return err }
}

var extraSlashes = regexp.MustCompile(`/+(/|$)`)

// dispatch ignores extra slashes, which come from joining URLs as text, and answers an unknown route in JSON.
func dispatch(mux *http.ServeMux) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		if path := r.URL.Path; strings.Contains(path, "//") || (path != "/" && strings.HasSuffix(path, "/")) {
			r.URL.RawPath = extraSlashes.ReplaceAllString(r.URL.EscapedPath(), "$1")
			r.URL.Path, _ = url.PathUnescape(r.URL.RawPath) // It was escaped just now.
		}
		if _, pattern := mux.Handler(r); pattern != "" {
			mux.ServeHTTP(w, r)
			return nil
		}
		allowed := slices.DeleteFunc([]string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodDelete}, func(method string) bool {
			_, pattern := mux.Handler(&http.Request{Method: method, URL: r.URL})
			return pattern == ""
		})
		if len(allowed) == 0 {
			return apierror.New(http.StatusNotFound, string(code.UnknownRoute))
		}
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		return apierror.New(http.StatusMethodNotAllowed, "this route takes "+strings.Join(allowed, ", "))
	}
}

// limitTransfers disconnects slow clients. The server's own timeouts would also
// interrupt an answer that waits or is streamed.
func limitTransfers(timeout time.Duration, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		control := http.NewResponseController(w)
		if r.ContentLength != 0 {
			// This also covers a body that is never read, which the server waits for by itself.
			_ = control.SetReadDeadline(time.Now().Add(timeout))
		}
		next.ServeHTTP(timedWriter{w, control, timeout}, r)
		// The server sends what is still buffered after the handler returns.
		_ = control.SetWriteDeadline(time.Now().Add(timeout))
	})
}

type timedWriter struct {
	http.ResponseWriter
	control *http.ResponseController
	timeout time.Duration
}

func (w timedWriter) Write(data []byte) (int, error) {
	_ = w.control.SetWriteDeadline(time.Now().Add(w.timeout))
	return w.ResponseWriter.Write(data)
}

func (w timedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
