package e2e

import (
	"net/http"
	"syscall"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// scene is one case's own service, which has a path and an upstream, on a shared nginx.
type scene struct {
	*process
	name    string
	service lbr.Service
	// first is the service's upstream, and second is spare.
	first, second *backend.Backend
}

// newcomer returns a request for a second service.
func (s scene) newcomer(path, replaces string) lbr.Request {
	service := api.Service(s.name + "-new")
	service.BasePath = path
	request := api.Add(s.name+"-2", service, s.second.Addr)
	request.ReplaceServiceID = replaces
	return request
}

// owns checks that a path is locked for a service, by trying to take it.
func (s scene) owns(serviceID, path string) {
	s.t.Helper()
	rival := api.Service("rival")
	rival.BasePath = path
	s.Ends(api.Add("rival-of-"+serviceID, rival, s.second.Addr), lbr.Invalid, "base path conflicts: [ "+serviceID+" on group default")
}

func (s scene) lacks(serviceID string) {
	s.t.Helper()
	s.Expect(http.StatusNotFound, "", http.MethodGet, "/state/"+serviceID, nil)
}

func (s scene) failsAndReverts(request lbr.Request) {
	s.t.Helper()
	request.Service.Options = lbr.Options{"nginxExtraConfigs": []string{"no_such_directive on;"}}
	response := s.Ends(request, lbr.Failed, "agent default/lb-1", "InvalidConfigException at the check step", `unknown directive "no_such_directive"`, "REVERT OK")
	if reverts := response.AgentResponses.Revert; response.Phase != lbr.PhaseReverted || len(reverts) != 1 || reverts[0].StatusCode != http.StatusOK {
		s.t.Errorf("got %+v", response)
	}
	s.lacks(request.Service.ID)
	s.expect(s.service.BasePath, "first")
	s.owns(s.name, s.service.BasePath)
}

// The names are those of the request cases in Baragon's integration suite.
var baragonCases = map[string]func(s scene){
	"ValidRequest": func(s scene) {
		s.expect(s.service.BasePath, "first")
		s.owns(s.name, s.State(s.name).Service.BasePath)
	},
	"ValidPathChange": func(s scene) {
		moved := s.service
		moved.BasePath = "/moved"
		s.Succeeds(api.Add(s.name+"-move", moved))
		s.expect("/moved", "first")
		s.expect(s.service.BasePath, "404")
		s.owns(s.name, "/moved")
		s.Succeeds(s.newcomer(s.service.BasePath, ""))
	},
	"ValidRequestNonexistantReplaceId": func(s scene) {
		s.Succeeds(s.newcomer("/fresh", "nobody"))
		s.expect("/fresh", "second")
	},
	"BasePathConflict": func(s scene) {
		s.Ends(s.newcomer(s.service.BasePath, ""), lbr.Invalid, "base path conflicts", s.name)
	},
	"BasePathConflictInvalidReplaceId": func(s scene) {
		s.Ends(s.newcomer(s.service.BasePath, "nobody"), lbr.Invalid, "base path conflicts", s.name)
	},
	"AdditionalPathConflict": func(s scene) {
		request := s.newcomer("/additional", "")
		request.Service.AdditionalPaths = []string{s.service.BasePath}
		s.Ends(request, lbr.Invalid, "base path conflicts", s.name)
		s.expect("/additional", "404")
	},
	"ValidBasePathRename": func(s scene) {
		s.Succeeds(s.newcomer("/renamed", s.name))
		s.expect("/renamed", "second")
		s.expect(s.service.BasePath, "404")
		s.owns(s.name+"-new", "/renamed")
		s.lacks(s.name)
	},
	"ValidBasePathServiceIdChange": func(s scene) {
		load := backend.StartLoad(s.t, s.url(s.service.BasePath), 2)
		s.Succeeds(s.newcomer(s.service.BasePath, s.name))
		s.first.Kill()
		s.expect(s.service.BasePath, "second")
		if err := load.Stop(); err != nil {
			s.t.Error(err)
		}
		s.owns(s.name+"-new", s.service.BasePath)
		s.lacks(s.name)
	},
	"InvalidRequest":                     func(s scene) { s.failsAndReverts(s.newcomer("/broken-1", "")) },
	"InvalidRequestNonexistantReplaceId": func(s scene) { s.failsAndReverts(s.newcomer("/broken-2", "nobody")) },
	"InvalidRequestWithBasePathChange":   func(s scene) { s.failsAndReverts(s.newcomer(s.service.BasePath, s.name)) },
	"InvalidTemplateName": func(s scene) {
		request := s.newcomer("/templated", "")
		request.Service.TemplateName = "nonesuch"
		s.Ends(request, lbr.Invalid, "MissingTemplateException", "nonesuch")
		s.lacks(request.Service.ID)
	},
	"CancelledRequest": func(s scene) {
		// A paused second agent keeps the request waiting.
		slow := s.join("agent")
		slow.signal(syscall.SIGSTOP)
		api.Check(s.t, s.Post(api.Remove(s.name+"-2", s.service, s.first.Addr)), lbr.Waiting)
		s.comesTo(s.service.BasePath, "503")
		api.Check(s.t, s.Cancel(s.name+"-2"), lbr.Canceling)
		api.Check(s.t, s.Cancel(s.name+"-2"), lbr.Canceling)
		slow.signal(syscall.SIGCONT)
		api.Check(s.t, s.Await(s.name+"-2"), lbr.Canceled, "CANCEL OK")
		s.expect(s.service.BasePath, "first")
		slow.expect(s.service.BasePath, "first")
		if upstreams := s.State(s.name).Upstreams; len(upstreams) != 1 {
			s.t.Errorf("the upstreams are %+v", upstreams)
		}
	},
	"DeleteBasePath": func(s scene) {
		s.owns(s.name, s.service.BasePath)
		s.Succeeds(api.Delete(s.name+"-free", s.service), s.newcomer(s.service.BasePath, ""))
		s.expect(s.service.BasePath, "second")
	},
}

func TestBaragonsIntegrationCases(t *testing.T) {
	t.Parallel()
	serve := start(t, "serve", append(useDriver(t, "nginx"), "BALLAST_AGENT_ID=lb-1", "BALLAST_APPLY_ATTEMPTS=2")...)
	for name, run := range baragonCases {
		t.Run(name, func(t *testing.T) {
			mine := *serve
			mine.t, mine.T = t, t
			s := scene{&mine, name, api.Service(name), backend.Start(t, "first"), backend.Start(t, "second")}
			s.Succeeds(api.Add(name+"-1", s.service, s.first.Addr))
			run(s)
			for _, id := range []string{name, name + "-new"} {
				s.Succeeds(api.Delete(id+"-end", api.Service(id)))
				s.lacks(id)
			}
		})
	}
}
