package machine_test

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/datadriven"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/feature"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/worker/internal/machine"
)

// TestScenarios plays the stories in testdata. Run it with -rewrite to renew their output.
//
// The lines above a "----" happen at one instant, and below it is all that follows
// without time passing. Under "given" they happen one by one, with no output.
//
//	post ID SERVICE [+ADDRESS] [-ADDRESS] [FIELD[=VALUE]]   see parseRequest
//	plan ID SERVICE ...         what that post would do
//	cancel ID, promote ID
//	down [AGENT>]ADDRESS, up [AGENT>]ADDRESS   it fails health checks, and passes them again
//	traffic KIND                what health-stats tells each second; see trafficOf
//	steps ID                    of its rollout
//	why ID                      its last status
//	timeline ID                 of a finished request
//	join AGENT... [domains=] [default=] [template=] [warns=] [can=KEY|all|templates]
//	leave AGENT, cut AGENT      it is gone, or lost
//	retire AGENT, diverge AGENT   an operator retires it; it does not follow the store
//	expire AGENT                a new worker finds no record of it
//	quit AGENT                  it takes no more commands, and finishes its calls
//	min-agents GROUP COUNT      the group needs this many live agents
//	stale-presence AGENT        an old presence, which says that it is gone, arrives late
//	stall AGENT, resume AGENT   it stops reading commands, and starts again
//	drop AGENT                  what it has not read is lost
//	break AGENT [TIMES], repair AGENT   it refuses every change, and stops
//	call AGENT SERVICE ADDRESS, hangup AGENT ADDRESS [unheard]
//	replay AGENT N              its Nth report arrives again
//	slow-store, fast-store      writes stay in flight, and land
//	restart [landed]            a new worker; writes in flight are lost, or landed
//	wait DURATION, show, payload BYTES
//	trace                       print every state change from here on
func TestScenarios(t *testing.T) {
	datadriven.Walk(t, "testdata", func(t *testing.T, path string) {
		s := &story{t: t, reports: map[*agent][]events.Report{}, statuses: map[string]lbr.Response{}}
		s.world = newWorld(machine.Config{
			Timeout:      10 * time.Second,
			DrainTimeout: 5 * time.Second,
			AgentTimeout: 4 * time.Second,
			Attempts:     3,
			Backoff:      100 * time.Millisecond,
			MaxPayload:   1 << 20,
		}, s)
		datadriven.RunTest(t, path, s.play)
	})
}

func (s *story) play(t *testing.T, d *datadriven.TestData) string {
	s.t, s.lines, s.began, s.stamped = t, nil, s.world.now, s.world.now
	if d.Cmd == "given" {
		for line := range strings.Lines(d.Input) {
			s.step(strings.Fields(line))
			s.world.settle()
			if words := strings.Fields(line); words[0] == "post" && s.world.results[words[1]].State != lbr.Success {
				d.Fatalf(t, "%s did not succeed:\n%s", words[1], strings.Join(s.lines, "\n"))
			}
		}
		return "ok"
	}
	first := []string{d.Cmd}
	for _, arg := range d.CmdArgs {
		first = append(first, arg.String())
	}
	s.step(first)
	for line := range strings.Lines(d.Input) {
		s.step(strings.Fields(line))
	}
	s.world.settle()
	return cmp.Or(strings.Join(s.lines, "\n"), "nothing")
}

func (s *story) step(words []string) {
	w, args := s.world, words[1:]
	switch words[0] {
	case "post":
		w.post(s.parseRequest(args[0], args[1], args[2:]))
	case "plan":
		s.printPlan(w.machine.Preview(w.now, s.parseRequest(args[0], args[1], args[2:])))
	case "why":
		s.printf("%s", s.statuses[args[0]].Message)
	case "timeline":
		s.printTimeline(w.results[args[0]].Timeline)
	case "cancel":
		w.cancel(args[0])
	case "promote":
		w.promote(args[0])
	case "down", "up":
		w.setDown(args[0], words[0] == "down")
	case "traffic":
		w.traffic = trafficOf(args[0])
	case "steps":
		s.printSteps(s.statuses[args[0]].Rollout)
	case "join":
		s.join(args)
	case "min-agents":
		w.machine.SetMinAgents(w.now, args[0], s.number(args[1]))
	case "slow-store", "fast-store":
		w.slowStore = words[0] == "slow-store"
	case "restart":
		if slices.Contains(args, "landed") {
			w.flush()
		}
		w.slowStore = false
		w.restart()
	case "payload":
		w.config.MaxPayload = s.number(args[0])
		w.restart()
	case "wait":
		d, err := time.ParseDuration(args[0])
		if err != nil {
			s.t.Fatal(err)
		}
		w.wait(d)
	case "trace":
		s.trace = true
	case "show":
		s.show()
	default:
		s.stepAgent(words[0], w.agent(args[0]), args[1:])
	}
}

func (s *story) stepAgent(verb string, a *agent, args []string) {
	switch w := s.world; verb {
	case "leave":
		w.setLiveness(a, events.Gone)
	case "retire":
		a.Presence = a.AsRetired()
		w.setLiveness(a, events.Gone)
	case "diverge":
		a.Diverged = "the store has been replaced"
		w.setLiveness(a, events.Lost)
	case "expire":
		w.agents = slices.DeleteFunc(w.agents, func(other *agent) bool { return other == a })
		w.restart()
	case "quit":
		a.stalled = true
		w.setLiveness(a, events.Leaving)
	case "cut":
		w.setLiveness(a, events.Lost)
	case "stale-presence":
		w.machine.OnPresence(w.now, events.Presence{Agent: a.Agent, Name: a.Name, Liveness: events.Gone, Sequence: a.Sequence - 1})
	case "stall", "resume":
		a.stalled = verb == "stall"
	case "drop":
		a.inbox = nil
	case "break":
		a.refusals = math.MaxInt
		if len(args) > 0 {
			a.refusals = s.number(args[0])
		}
	case "repair":
		a.refusals = 0
	case "call":
		a.calls = append(a.calls, &call{service: args[0], address: args[1]})
	case "hangup":
		a.hangUp(a.calls[slices.IndexFunc(a.calls, func(c *call) bool { return c.address == args[0] })])
		if slices.Contains(args, "unheard") {
			w.reports = nil
		}
	case "replay":
		w.deliverReport(s.reports[a][s.number(args[0])-1])
	default:
		s.t.Fatalf("unknown step %q", verb)
	}
}

func (s *story) join(args []string) {
	var names []string
	settings := map[string]string{}
	for _, arg := range args {
		if key, value, ok := strings.Cut(arg, "="); ok {
			settings[key] = value
		} else {
			names = append(names, arg)
		}
	}
	for _, name := range names {
		a := s.world.agent(name)
		a.Domains, a.DefaultDomain = strings.FieldsFunc(settings["domains"], isComma), settings["default"]
		a.template, a.warning = settings["template"], strings.ReplaceAll(settings["warns"], "_", " ")
		a.Features = nil
		a.UserTemplates = settings["can"] == "templates"
		switch key := settings["can"]; key {
		case "":
		case "all":
			a.Features = allFeatures
		case "templates":
			a.Features = []events.Feature{feature.HealthCheck, events.FeatureUpstreamWeights}
		default:
			a.Features = []events.Feature{events.OptionFeature(key)}
		}
		s.world.join(a)
	}
}

func isComma(r rune) bool { return r == ',' }

// parseRequest reads a request whose service is at /SERVICE in group a, unless the fields say otherwise.
func (s *story) parseRequest(id, serviceID string, fields []string) record.Request {
	body := &lbr.Request{ID: id, Action: lbr.Update, Service: lbr.Service{ID: serviceID, BasePath: "/" + serviceID, Groups: []string{"a"}}}
	request := record.Request{ID: id, ServiceID: serviceID, Body: body}
	flags := map[string]*bool{
		"noValidate":           &body.NoValidate,
		"noReload":             &body.NoReload,
		"noRollout":            &body.NoRollout,
		"force":                &body.Force,
		"upstreamUpdateOnly":   &body.UpstreamUpdateOnly,
		"noDuplicateUpstreams": &body.NoDuplicateUpstreams,
	}
	texts := map[string]*string{"path": &body.Service.BasePath, "template": &body.Service.TemplateName, "replaces": &body.ReplaceServiceID}
	lists := map[string]*[]string{"groups": &body.Service.Groups, "domains": &body.Service.Domains, "also": &body.Service.AdditionalPaths}
	for _, field := range fields {
		switch key, value, _ := strings.Cut(field, "="); {
		case key[0] == '+':
			body.AddUpstreams = append(body.AddUpstreams, s.parseUpstreams(key[1:])...)
		case key[0] == '-':
			body.RemoveUpstreams = append(body.RemoveUpstreams, s.parseUpstreams(key[1:])...)
		case key == "only":
			body.ReplaceUpstreams = s.parseUpstreams(value)
		case key == "DELETE" || key == "RELOAD":
			body.Action = lbr.Action(key)
		case key == "option":
			body.Service.Options = lbr.Options{value: true}
		case key == "needs":
			body.Service.Options = lbr.Options{"ballast": map[string]any{value: true, "healthCheck": false}}
		case ballastFields[key] != nil:
			body.Service.Options = withOption(body.Service.Options, key, value)
		case key == "drain":
			body.DrainHost, body.UpstreamUpdateOnly = value, true
		case key == "undrain":
			body.UndrainHost, body.UpstreamUpdateOnly = value, true
		case key == "if" && strings.HasPrefix(value, "/"):
			request.IfDefinition = plan.Tag(lbr.Service{ID: serviceID, BasePath: value, Groups: []string{"a"}})
		case key == "if":
			request.IfDefinition = plan.Condition(value)
		case key == "warning":
			request.Warnings = []string{value}
		case key == "restores":
			request.Routes = []events.Route{{Group: value, Path: body.Service.BasePath}}
			body.Service.Groups = []string{value}
		case key == "settled":
			request.Body, request.Settled = nil, new(record.Respond(id, lbr.Phase(value), "Settled by ingest.", nil))
		case flags[key] != nil:
			*flags[key] = true
		case texts[key] != nil:
			*texts[key] = value
		case lists[key] != nil:
			*lists[key] = s.parseList(value)
		default:
			s.t.Fatalf("unknown field %q", field)
		}
	}
	return request
}

// ballastFields each set a key of options.ballast. A health check has a deadline of 8 s, and a rollout two steps of 10 s.
var ballastFields = map[string]func(options *lbr.BallastOptions, value string){
	"gate": func(o *lbr.BallastOptions, path string) {
		o.HealthCheck = &lbr.HealthCheck{Path: cmp.Or(path, "/up"), Deadline: lbr.Duration(8 * time.Second)}
	},
	"rollout": func(o *lbr.BallastOptions, withoutTraffic string) {
		o.Rollout = &lbr.Rollout{Steps: []int{10, 50}, StepTime: lbr.Duration(10 * time.Second), WithoutTraffic: lbr.WithoutTraffic(withoutTraffic)}
	},
	"protocol":      func(o *lbr.BallastOptions, protocol string) { o.Protocol = lbr.Protocol(protocol) },
	"stripPrefix":   func(o *lbr.BallastOptions, _ string) { o.StripPrefix = true },
	"wholeSegments": func(o *lbr.BallastOptions, _ string) { o.WholeSegments = true },
}

func withOption(options lbr.Options, field, value string) lbr.Options {
	ballast, _ := options.Ballast()
	ballastFields[field](&ballast, value)
	return options.WithBallast(ballast)
}

// parseUpstreams reads a list of ADDRESS[@GROUP][~WEIGHT].
func (s *story) parseUpstreams(text string) (upstreams []lbr.Upstream) {
	for _, item := range s.parseList(text) {
		item, weight, _ := strings.Cut(item, "~")
		address, group, _ := strings.Cut(item, "@")
		upstream := lbr.Upstream{Address: address, Group: cmp.Or(group, lbr.DefaultUpstreamGroup), Weight: lbr.NewWeight(s.number(cmp.Or(weight, "100")))}
		upstreams = append(upstreams, upstream)
	}
	return upstreams
}

// parseList reads items between commas, where u*3 stands for u1,u2,u3.
func (s *story) parseList(text string) (items []string) {
	stem, count, many := strings.Cut(text, "*")
	if !many || strings.HasPrefix(count, ".") {
		return strings.Split(text, ",")
	}
	for i := range s.number(count) {
		items = append(items, stem+strconv.Itoa(i+1))
	}
	return items
}

func (s *story) number(text string) int {
	n, err := strconv.Atoi(text)
	if err != nil {
		s.t.Fatal(err)
	}
	return n
}

// show prints what the store holds, and where an agent serves something else.
func (s *story) show() {
	w := s.world
	for _, id := range slices.Sorted(maps.Keys(w.services)) {
		state := w.services[id].Rollout.Over(w.services[id].State)
		if state != nil {
			s.printf("%s", describe(id, state))
		}
		for _, a := range w.agents {
			if !a.serves(id, state) {
				s.printf("but %s serves %s", a, describe(id, a.serving[id]))
			}
		}
	}
	var locks []string
	for route, owner := range w.locks {
		locks = append(locks, routeName(route)+"="+owner)
	}
	slices.Sort(locks)
	s.printf("locks: %s", cmp.Or(strings.Join(locks, " "), "none"))
}
