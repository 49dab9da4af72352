package ingest

import (
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"strings"
)

// baragonRoot is where Baragon's shipped configuration puts its API.
const baragonRoot = "/baragon/v2"

type route struct {
	method, path string
	access       access
	handle       handler
}

func (in *Ingest) routes() []route {
	const get, post, put, del = http.MethodGet, http.MethodPost, http.MethodPut, http.MethodDelete
	return []route{
		{post, "/request", withKey, in.meters.countUnreadable(in.postRequest)},
		{get, "/request", toRead, ask(in, getQueue)},
		{get, "/request/{id}", toRead, in.getRequest},
		{del, "/request/{id}", withKey, in.deleteRequest},
		{get, "/request/history/{serviceId}", toRead, in.getHistory},
		{put, "/request/upstreams/{serviceId}", withKey, in.shortcut(addUpstream)},
		{del, "/request/upstreams/{serviceId}", withKey, in.shortcut(removeUpstream)},
		{post, "/request/upstreams/{serviceId}", withKey, in.shortcut(replaceUpstreams)},
		{del, "/request/upstream", withKey, in.removeHost},
		{post, "/plan", withKey, in.postPlan},

		{get, "/state", toRead, in.getStates},
		{get, "/state/{serviceId}", toReadState, in.getState},
		{del, "/state/{serviceId}", withKey, in.deleteService},
		{post, "/state/{serviceId}/reload", withKey, in.reloadService},
		{get, "/service-lookup", toRead, ask(in, lookUpServices)},
		{get, "/renderedConfigs/{serviceId}", toRead, ask(in, getRenderedConfigs)},
		{get, "/weights/{serviceId}", toRead, in.getWeights},

		{get, "/load-balancer", toRead, ask(in, getGroupNames)},
		{get, "/load-balancer/all", toRead, ask(in, getGroups)},
		{get, "/load-balancer/{group}", toRead, ask(in, getGroup)},
		{get, "/load-balancer/{group}/count", toRead, ask(in, getTargetCount)},
		{post, "/load-balancer/{group}/count", withKey, ask(in, setTargetCount)},
		{get, "/load-balancer/{group}/hosts", toRead, ask(in, getHosts)},
		{get, "/load-balancer/{group}/agents", toRead, ask(in, getLiveAgents)},
		{get, "/load-balancer/{group}/known-agents", toRead, ask(in, getKnownAgents)},
		{del, "/load-balancer/{group}/known-agents/{agentId}", withKey, in.do(forgetAgent)},
		{get, "/load-balancer/{group}/base-path/all", toRead, ask(in, getBasePaths)},
		{get, "/load-balancer/{group}/base-path", toRead, ask(in, getBasePathOwner)},
		{del, "/load-balancer/{group}/base-path", withKey, in.do(clearBasePath)},

		{post, "/aliases/{name}", withKey, in.postAlias},
		{get, "/aliases/{name}", withKey, ask(in, getAlias)},
		{del, "/aliases/{name}", withKey, in.do(deleteAlias)},

		{get, "/backup", withKey, ask(in, getBackup)},
		{post, "/restore", withKey, in.postRestore},

		{get, "/auth/key/verify", withKey, verifyKey},
		{get, "/auth/keys", withMasterKey, ask(in, getKeys)},
		{post, "/auth/keys", withMasterKey, in.postKey},
		{del, "/auth/keys/{key}", withMasterKey, ask(in, expireKey)},

		{get, "/status", toRead, ask(in, getStatus)},
		{get, "/status/master", toRead, ask(in, getStatus)},
		{get, "/metrics", toRead, in.getMetrics},
		{get, "/workers", toRead, ask(in, in.getWorkers)},
		{get, "/schemas/{file}", toRead, getSchema},
	}
}

// notBuilt lists Baragon's routes for cloud providers, under any method.
var notBuilt = []string{
	"/elbs", "/elbs/", "/albs", "/albs/", "/checkin/{group}/{step}", "/purgeCache/{serviceId}",
	"/load-balancer/{group}/sources", "/load-balancer/{group}/traffic-source",
}

var errNotBuilt = refusal(http.StatusNotImplemented,
	errors.New("there is no support in Ballast for ELB, ALB, Google Cloud, Cloudflare, traffic sources, check-in or cache purging"))

func (in *Ingest) newAPI() http.Handler {
	mux := http.NewServeMux()
	for _, root := range []string{"", baragonRoot} {
		for _, route := range in.routes() {
			mux.Handle(route.method+" "+root+route.path, in.meters.countErrors(in.guard(route.access, route.handle)))
		}
		for _, path := range notBuilt {
			mux.Handle(root+path, refuseWith(errNotBuilt))
		}
	}
	origins := http.NewCrossOriginProtection()
	origins.SetDenyHandler(refuseWith(refusal(http.StatusForbidden, errors.New("a page from another origin cannot make changes"))))
	return limitTransfers(in.config.TransferTimeout, origins.Handler(in.withDashboard(dispatch(mux))))
}

func refuseWith(err error) handler {
	return func(http.ResponseWriter, *http.Request) error { return err }
}

var spareSlashes = regexp.MustCompile(`/+(/|$)`)

// dispatch passes over spare slashes, which callers get by joining URLs as text, and answers a miss in JSON.
func dispatch(mux *http.ServeMux) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		if path := r.URL.Path; strings.Contains(path, "//") || (path != "/" && strings.HasSuffix(path, "/")) {
			r.URL.RawPath = spareSlashes.ReplaceAllString(r.URL.EscapedPath(), "$1")
			r.URL.Path, _ = url.PathUnescape(r.URL.RawPath) // It was escaped just now.
		}
		if _, pattern := mux.Handler(r); pattern != "" {
			mux.ServeHTTP(w, r)
			return nil
		}
		var allowed []string
		for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodDelete} {
			if _, pattern := mux.Handler(&http.Request{Method: method, URL: r.URL}); pattern != "" {
				allowed = append(allowed, method)
			}
		}
		if len(allowed) == 0 {
			return refusal(http.StatusNotFound, errors.New("there is no such route; /schemas/openapi.yaml lists those there are"))
		}
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		return refusal(http.StatusMethodNotAllowed, errors.New("this route takes "+strings.Join(allowed, ", ")))
	}
}
