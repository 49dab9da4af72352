package membership

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// world is a model of Ballast with the one service web, and the clock of the hosts that feed it.
type world struct {
	t      *testing.T
	now    time.Time
	stored Stored
	ids    int
	// queue holds the unfinished requests. While held is set, none of them ends.
	queue []queued
	held  bool
	// refuses says which requests end INVALID_REQUEST_NOOP.
	refuses func(*Request) bool
}

type queued struct {
	*Request
	sender *Service
}

func newWorld(t *testing.T) *world {
	return &world{t: t, now: time.Unix(1e9, 0), stored: Stored{Tag: plan.Absent}, refuses: func(*Request) bool { return false }}
}

func (w *world) pass(d time.Duration) { w.now = w.now.Add(d) }

// finish ends the first unfinished request.
func (w *world) finish() {
	r := w.queue[0]
	w.queue = w.queue[1:]
	var definition *lbr.Service
	if w.stored.Tag != plan.Absent {
		definition = &w.stored.Service
	}
	if w.refuses(r.Request) || !r.OnlyRemoves() && r.Condition.Violation(definition) != "" {
		r.sender.Ended(w.now, r.Request, lbr.Response{State: lbr.Invalid, Message: "refused"})
		return
	}
	if !r.OnlyRemoves() && !r.UpstreamUpdateOnly {
		w.stored.Service, w.stored.Tag = r.Service, plan.Tag(r.Service)
	}
	upstreams := slices.Clone(w.stored.Upstreams)
	for _, changed := range slices.Concat(r.RemoveUpstreams, r.AddUpstreams) {
		upstreams = slices.DeleteFunc(upstreams, func(u lbr.Upstream) bool { return u.Address == changed.Address })
	}
	w.stored.Upstreams = slices.Concat(upstreams, r.AddUpstreams)
	r.sender.Ended(w.now, r.Request, lbr.Response{State: lbr.Success})
}

func (w *world) addByHand(ip string) {
	if w.stored.Tag == plan.Absent {
		w.stored.Service = lbr.Service{ID: "web", BasePath: "/by-hand", Groups: []string{"default"}}
		w.stored.Tag = plan.Tag(w.stored.Service)
	}
	w.stored.Upstreams = append(w.stored.Upstreams, lbr.Upstream{Address: ip + ":80", RequestID: "by-hand"})
}

// machine is a Docker host with its `ballast docker`.
type machine struct {
	*world
	name       string
	containers map[string]Container
	// deaf holds the addresses that refuse connections.
	deaf map[string]bool

	host    *Host
	service *Service
	notices []Notice
	// check, if set, is shown each request before it is queued.
	check func(*Request)
}

func (w *world) machine(name string) *machine {
	m := &machine{world: w, name: name, containers: map[string]Container{}, deaf: map[string]bool{}}
	m.restart()
	return m
}

// restart loses all that the process knew.
func (m *machine) restart() {
	m.host = NewHost("")
	m.service = NewService("web", func() string { m.ids++; return fmt.Sprint("request-", m.ids) })
	m.host.Identify("engine", m.name, m.now, m.now)
	for _, id := range slices.Sorted(maps.Keys(m.containers)) {
		m.set(m.containers[id])
	}
	m.host.SetConnected(true)
}

func (m *machine) set(c Container) {
	m.containers[c.ID] = c
	m.host.Track(c.ID, c.Labels)
	m.host.Inspected(c)
}

func (m *machine) change(id string, edit func(*Container)) {
	c := m.containers[id]
	edit(&c)
	m.set(c)
}

func (m *machine) run(id, ip string, pairs ...string) {
	m.pass(time.Millisecond)
	m.set(Container{
		ID: id, Name: id, Labels: labelsOf(append([]string{".service=web", ".port=80"}, pairs...)...), Created: m.now, Started: m.now,
		Running: true, StopTimeout: 10 * time.Second, Networks: map[string]netip.Addr{"bridge": netip.MustParseAddr(ip)},
	})
}

func (m *machine) event(kind EventKind, id, detail string) {
	m.pass(time.Millisecond)
	m.host.Observe(Event{Kind: kind, Container: id, At: m.now, Signal: detail, Network: detail})
}

func (m *machine) remove(id string) {
	delete(m.containers, id)
	m.host.Forget(id)
}

// act decides until there is nothing left to do now, and describes each request.
func (m *machine) act() (sent []string) {
	for range 100 {
		for !m.held && len(m.queue) > 0 {
			m.finish()
		}
		d := m.service.Decide(m.now, m.host.View(m.now, m.service.id), m.stored)
		m.host.SetClaim(m.service.id, d.Claim)
		m.notices = d.Notices
		for _, dial := range d.Dials {
			m.service.Dialed(m.now, dial, m.deaf[dial.Address])
		}
		if d.Request != nil {
			m.send(d.Request)
			sent = append(sent, describe(d.Request))
		} else if len(d.Dials) == 0 {
			return sent
		}
	}
	m.t.Fatalf("the requests do not end: %q", sent[:min(len(sent), 8)])
	return nil
}

func (m *machine) send(r *Request) {
	if parsed, err := parse.Validate(r.Request); err != nil || parsed.Refusal != nil {
		m.t.Fatalf("%s is invalid: %v %+v", describe(r), err, parsed.Refusal)
	}
	if m.check != nil {
		m.check(r)
	}
	m.queue = append(m.queue, queued{r, m.service})
}

// describe gives the path that a request sets, and the containers that it adds and removes.
func describe(r *Request) string {
	var words []string
	if !r.OnlyRemoves() && !r.UpstreamUpdateOnly {
		words = append(words, r.Service.BasePath)
	}
	for _, upstream := range r.AddUpstreams {
		words = append(words, "+"+markOf(upstream).container)
		if upstream.Drained {
			words = append(words, "drained")
		}
	}
	for _, upstream := range r.RemoveUpstreams {
		words = append(words, "-"+markOf(upstream).container)
	}
	if r.ReplaceServiceID != "" {
		words = append(words, "replacing", r.ReplaceServiceID)
	}
	return strings.Join(words, " ")
}

func (m *machine) sends(want ...string) {
	m.t.Helper()
	if got := m.act(); !slices.Equal(got, want) {
		m.t.Fatalf("sent %q, want %q", got, want)
	}
}

func (m *machine) tells(container, text string) {
	m.t.Helper()
	notices := append(m.host.Notices(m.now, container), m.notices...)
	if !slices.ContainsFunc(notices, func(n Notice) bool { return n.Container == container && strings.Contains(n.Problem, text) }) {
		m.t.Fatalf("the notices are %q, want %q of %s", notices, text, container)
	}
}
