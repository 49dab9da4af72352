package machine_test

import (
	"flag"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/worker/internal/machine"
)

// TestMain fixes rapid's seed. To hunt for bugs, pass -rapid.seed=0 -rapid.checks=100000.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "200", "rapid.steps": "100", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

// TestPromises drives a machine with random events while a [model] checks its guarantees.
func TestPromises(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := newFuzzer(t)
		var steps []string
		moves := s.moves()
		for _, move := range moves {
			steps = append(steps, slices.Repeat([]string{move.name}, move.weight)...)
		}
		t.Repeat(map[string]func(*rapid.T){"step": func(*rapid.T) {
			name := pick(s, "move", steps...)
			moves[slices.IndexFunc(moves, func(m move) bool { return m.name == name })].do()
			s.model.observe()
			// The worker may take in several events before it advances.
			if !s.oneIn(4, "merge") {
				s.advance()
			}
		}})
		s.finish()
	})
}

// fuzzer makes random moves in a world.
type fuzzer struct {
	*world
	t     *rapid.T
	model *model
	// agentFaults is off in the cases where agents never fail, and so cannot explain a failed request.
	agentFaults bool
	// stages is on in the cases whose definitions have health checks and rollouts.
	stages bool
	// delay is how much longer messages may be held up. It is too short for a timeout.
	delay time.Duration
}

type move struct {
	name   string
	weight int
	do     func()
}

func newFuzzer(t *rapid.T) *fuzzer {
	s := &fuzzer{t: t, model: newModel(t), delay: 40 * time.Second}
	s.agentFaults = s.oneIn(2, "agent faults")
	s.stages = s.oneIn(2, "stages")
	s.world = newWorld(machine.Config{
		Timeout:      time.Minute,
		DrainTimeout: 50 * time.Second,
		Attempts:     2,
		Backoff:      50 * time.Millisecond,
		// The small ones leave room for only a few outcomes in a record.
		MaxPayload: pick(s, "payload", 1<<20, 40<<10, 18<<10),
	}, s.model)
	s.model.world, s.traffic = s.world, trafficOf("equal")
	for _, name := range []string{"a/1", "a/2", "b/1"} {
		s.connect(s.agent(name))
	}
	return s
}

func (s *fuzzer) connect(a *agent) {
	a.Features = allFeatures
	s.join(a)
}

func pick[T any](s *fuzzer, label string, choices ...T) T {
	return rapid.SampledFrom(choices).Draw(s.t, label)
}

// oneIn shrinks towards false.
func (s *fuzzer) oneIn(n int, label string) bool {
	return pick(s, label, append(make([]bool, n-1), true)...)
}

// pickInFlight returns an item in flight, and takes it out of the list unless it is to come again.
func pickInFlight[T any](s *fuzzer, list *[]T, again bool) (item T, ok bool) {
	if len(*list) == 0 {
		return item, false
	}
	i := rapid.IntRange(0, len(*list)-1).Draw(s.t, "index")
	item = (*list)[i]
	if !again {
		*list = slices.Delete(*list, i, i+1)
	}
	return item, true
}

func (s *fuzzer) moves() []move {
	return []move{
		{"post", 6, s.postAny},
		{"deliver", 3, func() { s.deliver() }},
		{"flush", 2, func() { s.flush() }},
		{"settle", 2, s.settle},
		{"cancel", 2, s.cancelAny},
		{"restart", 2, s.restart},
		{"command", 4, s.deliverAnyCommand},
		{"report", 3, s.deliverAnyReport},
		{"write", 2, s.completeAnyWrite},
		{"call", 3, s.openCalls},
		{"hang up", 1, s.endCall},
		{"follow", 1, s.followRecords},
		{"agent", 3, s.disturbAgent},
		{"delay", 1, s.delayMessages},
		{"expire", 2, func() { s.expire(pick(s, "service", "web", "api", "db"), !s.oneIn(4, "interrupted")) }},
		{"wait", 2, s.waitAny},
		{"stage", 3, s.disturbStages},
	}
}

func (s *fuzzer) waitAny() {
	d := pick(s, "time", time.Second, 4*time.Second, 11*time.Second, 61*time.Second)
	s.wait(d)
	// By then a lost message has been sent again.
	if d > time.Second && !s.agentFaults && s.config.MaxPayload == 1<<20 {
		s.model.checkRemovalsAreDecided()
	}
}

func (s *fuzzer) disturbStages() {
	switch pick(s, "what", "traffic", "health", "promote", "lose a result") {
	case "traffic":
		s.traffic = trafficOf(pick(s, "traffic", "equal", "failing", "outage", "shed", "none", "unheard"))
	case "health":
		s.setDown(pick(s, "address", "u1", "u2", "u3"), s.oneIn(2, "down"))
	case "promote":
		if unfinished := s.unfinished(); len(unfinished) > 0 {
			s.promote(pick(s, "request", unfinished...).ID)
		}
	case "lose a result":
		pickInFlight(s, &s.probeReports, false)
	}
}

func (s *fuzzer) anyAgent() *agent {
	return s.agents[rapid.IntRange(0, len(s.agents)-1).Draw(s.t, "agent")]
}

// postAny previews each request first, which must leave no trace.
func (s *fuzzer) postAny() {
	request := s.anyRequest()
	s.machine.Preview(s.now, request)
	s.post(request)
}

func (s *fuzzer) anyRequest() record.Request {
	id, services := "r"+strconv.Itoa(len(s.requests)+1), []string{"web", "api", "db"}
	serviceID := pick(s, "service", services...)
	body := &lbr.Request{ID: id, Action: lbr.Update, Service: s.anyDefinition(serviceID)}
	upstreams := func(label string) []lbr.Upstream {
		address := pick(s, label, "u1", "u2", "u3", "u1", "u2", poison)
		if s.stages && label != "remove" {
			// A rollout needs an address that is new.
			address = pick(s, "new", address, "new-"+id, "new-"+id, deadAddress(id))
			s.down[deadAddress(id)] = true
		} else if listed := addressesOf(upstreamsOf(new(s.services[serviceID]).Target().State)); s.stages && len(listed) > 0 {
			address = pick(s, "listed", listed...)
		}
		// The rack tells which request an upstream came with.
		return []lbr.Upstream{{Address: address, Group: lbr.DefaultUpstreamGroup, RackID: id}}
	}
	kinds := []string{"add", "remove", "swap", "add", "remove", "take over", "rename", "replace", "define", "DELETE", "RELOAD"}
	if s.stages {
		kinds = append([]string{"add", "swap", "replace", "swap", "remove"}, append(kinds, "no weight", "drain", "undrain")...)
	}
	switch kind := pick(s, "kind", kinds...); kind {
	case "no weight":
		body.AddUpstreams = upstreams("remove")
		body.AddUpstreams[0].Weight = lbr.NewWeight(0)
	case "drain":
		body.DrainHost, body.Force = upstreams("remove")[0].Address, s.oneIn(2, "force")
	case "undrain":
		body.UndrainHost = upstreams("remove")[0].Address
	case "add":
		body.AddUpstreams = upstreams("add")
	case "remove":
		body.RemoveUpstreams = upstreams("remove")
	case "swap":
		body.AddUpstreams, body.RemoveUpstreams = upstreams("add"), upstreams("remove")
	case "replace":
		body.ReplaceUpstreams = upstreams("replace")
	case "take over":
		body.AddUpstreams = upstreams("add")
		fallthrough
	case "rename":
		body.ReplaceServiceID = pick(s, "replaced", slices.DeleteFunc(services, func(id string) bool { return id == serviceID })...)
		body.Service.BasePath = pick(s, "path", "/"+body.ReplaceServiceID, body.Service.BasePath)
	case "DELETE", "RELOAD":
		body.Action = lbr.Action(kind)
	}
	body.UpstreamUpdateOnly = s.oneIn(6, "upstreamUpdateOnly") || body.DrainHost+body.UndrainHost != ""
	body.NoDuplicateUpstreams = s.oneIn(6, "noDuplicateUpstreams")
	return record.Request{ID: id, ServiceID: serviceID, Body: body}
}

func (s *fuzzer) anyDefinition(serviceID string) lbr.Service {
	service := lbr.Service{ID: serviceID, BasePath: "/" + serviceID, Groups: []string{"a"}}
	switch pick(s, "definition", "usual", "usual", "shared path", "both groups", "other group", "usual", "more paths", "domain", "bad", "template", "unknown group") {
	case "shared path":
		service.BasePath = "/shared"
	case "both groups":
		service.Groups = []string{"a", "b"}
	case "other group":
		service.Groups = []string{"b"}
	case "more paths":
		service.AdditionalPaths = []string{"/shared"}
	case "domain":
		service.BasePath, service.Domains = "/shared", []string{"example.com"}
	case "bad":
		service.BasePath, service.Options = "/shared", lbr.Options{poison: true}
	case "template":
		service.TemplateName = "missing"
	case "unknown group":
		service.Groups = []string{"a", unknownGroup}
	}
	if s.stages {
		for stage := range strings.FieldsSeq(pick(s, "stages", "gate rollout", "rollout", "gate", "")) {
			service.Options = withOption(service.Options, stage, "")
		}
	}
	return service
}

func (s *fuzzer) cancelAny() {
	if unfinished := s.unfinished(); len(unfinished) > 0 {
		s.cancel(unfinished[rapid.IntRange(0, len(unfinished)-1).Draw(s.t, "request")].ID)
	}
}

func (s *fuzzer) deliverAnyCommand() {
	a, fate := s.anyAgent(), pick(s, "fate", "arrives", "repeats", "is lost")
	if command, ok := pickInFlight(s, &a.inbox, fate == "repeats"); ok && fate != "is lost" && !a.stalled {
		a.handle(command)
	}
}

func (s *fuzzer) deliverAnyReport() {
	switch fate := pick(s, "fate", "arrives", "repeats", "is lost"); fate {
	case "repeats":
		if report, ok := pickInFlight(s, &s.model.duplicates, true); ok {
			s.machine.OnReport(report)
		}
	default:
		if report, ok := pickInFlight(s, &s.reports, false); ok && fate == "arrives" {
			s.deliverReport(report)
		}
	}
}

func (s *fuzzer) completeAnyWrite() {
	if s.oneIn(2, "result") {
		if result, ok := pickInFlight(s, &s.finishes, false); ok {
			s.storeResult(result)
		}
	} else if commit, ok := pickInFlight(s, &s.commits, false); ok {
		s.storeCommit(commit)
	}
}

func (s *fuzzer) openCalls() {
	a := s.anyAgent()
	for _, serviceID := range []string{"web", "api", "db"} {
		for _, upstream := range upstreamsOf(a.serving[serviceID]) {
			if a.Liveness != events.Gone {
				a.calls = append(a.calls, &call{service: serviceID, address: upstream.Address})
			}
		}
	}
}

func (s *fuzzer) endCall() {
	a := s.anyAgent()
	if c, ok := pickInFlight(s, &a.calls, true); ok {
		a.hangUp(c)
	}
}

func (s *fuzzer) followRecords() {
	if a := s.anyAgent(); a.live() && !a.stalled {
		a.follow()
	}
}

func (s *fuzzer) disturbAgent() {
	what := "reconnects"
	if s.agentFaults {
		what = pick(s, "agent does", "recovers", "breaks", "stalls", "is cut off", "leaves", "refuses once", "reconnects")
	}
	a := s.agent(pick(s, "agent", "a/1", "b/1", "a/2", "b/2"))
	if !slices.Contains(s.agents, a) {
		what = "reconnects"
	}
	switch what {
	case "recovers":
		a.refusals, a.stalled = 0, false
	case "breaks":
		a.refusals = math.MaxInt
	case "refuses once":
		a.refusals = 1
	case "stalls":
		a.stalled = true
	case "is cut off":
		s.setLiveness(a, events.Lost)
	case "leaves":
		s.setLiveness(a, events.Gone)
	case "reconnects":
		s.model.duplicates = slices.DeleteFunc(s.model.duplicates, func(r events.Report) bool { return r.Agent == a.Agent })
		s.connect(a)
	}
}

// delayMessages lets time pass while messages and writes stay in flight.
func (s *fuzzer) delayMessages() {
	d := min(pick(s, "time", 100*time.Millisecond, 3*time.Second), s.delay)
	s.now, s.delay = s.now.Add(d), s.delay-d
}

// finish leaves the world as it is until every request has ended, and then repairs the agents.
func (s *fuzzer) finish() {
	for range len(s.requests) {
		s.wait(4 * s.config.Timeout)
	}
	if unfinished := s.unfinished(); len(unfinished) > 0 {
		s.t.Fatalf("%s never ended", unfinished[0].ID)
	}
	s.wait(2 * s.config.Timeout)
	if !s.machine.NextTimer().IsZero() {
		s.t.Fatalf("the machine stays awake with nothing to do")
	}
	for _, a := range s.agents {
		// A restarted agent tries again what it refused.
		a.refusals, a.stalled = 0, false
		clear(a.revisions)
		s.join(a)
		for id, service := range s.services {
			if service.Rollout != nil || !a.serves(id, service.State) {
				s.t.Fatalf("in the end %s serves %s", a, describe(id, a.serving[id]))
			}
		}
	}
}
