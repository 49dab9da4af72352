package machine_test

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/worker/internal/machine"
)

func TestAPlanPredictsWhatTheRequestDoes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := newFuzzer(t)
		for range 12 {
			s.planAndPost()
		}
	})
}

func (s *fuzzer) planAndPost() {
	request, before := s.anyRequest(), maps.Clone(s.services)
	preview := s.machine.Preview(s.now, request)
	s.post(request)
	s.model.observe()
	s.wait(s.config.Timeout)

	result := s.results[request.ID]
	if preview.Outcome == plan.Refuse {
		if result.State == lbr.Success || !strings.HasPrefix(result.Message, preview.Reason) {
			s.t.Fatalf("the plan was refused with %q, and the request is %s: %s", preview.Reason, result.State, result.Message)
		}
		return
	}
	asked := len(result.AgentResponses.Apply) > 0 || (preview.Gate != nil && machine.FailedHealthCheck(result))
	if preview.Outcome != plan.Apply || (result.State != lbr.Success && !asked) {
		s.t.Fatalf("the plan was %+v, and with no agent asked the request is %s: %s", preview, result.State, result.Message)
	}
	var changes []plan.Change
	for _, id := range slices.Compact([]string{request.ServiceID, request.Body.ReplaceServiceID}) {
		if change, differs := plan.Diff(id, before[id].State, s.services[id].State); differs {
			changes = append(changes, change)
		}
	}
	if diff := cmp.Diff(preview.Changes, changes); diff != "" && result.State == lbr.Success {
		s.t.Fatalf("(-planned +done)\n%s", diff)
	}
}
