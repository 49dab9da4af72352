package membership

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// survivalTime is how long after its stop timeout a container must still run to count as having survived the signal.
// Docker does not tell the timeout of one `docker stop`, which may be longer than the container's own.
const survivalTime = 30 * time.Second

// Host holds what is known of one Docker host's labelled containers. It is not safe for concurrent use.
//
// An event can only take a container out of service, and does so at once. Only an inspection brings one in.
type Host struct {
	addr string
	// ids holds each id that the host has had in this process, with the current one last.
	ids []string
	// ahead is how far Docker's clock is ahead of ours.
	ahead time.Duration
	// since is when the events that are arriving began, on Docker's clock.
	since      time.Time
	connected  bool
	containers map[string]*tracked
	// claims holds each service's, by its id.
	claims map[string]Claim
}

type tracked struct {
	Container
	inspected bool
	labels    labels
	fault     error
	// signals holds when each signal was last sent. A container's state does not show that it is stopping.
	signals map[int]time.Time
	// startSeen is the time of the last start event.
	startSeen time.Time
}

// NewHost returns a host with no containers. Addr is where its published ports are, or empty for containers' own addresses.
func NewHost(addr string) *Host {
	return &Host{addr: addr, containers: map[string]*tracked{}, claims: map[string]Claim{}}
}

// Identify records which daemon answers, and what its clock says now.
func (h *Host) Identify(engineID, name string, now, onDocker time.Time) {
	id := hostID(engineID, name)
	h.ids = append(slices.DeleteFunc(slices.Clone(h.ids), func(old string) bool { return old == id }), id)
	h.ahead, h.since = onDocker.Sub(now), onDocker
}

// SetConnected records whether Docker's events are arriving. While they are not, no container joins, and none counts as gone.
func (h *Host) SetConnected(connected bool) { h.connected = connected }

// Track starts to follow a container that a listing or an event has named, and reports whether it is followed.
func (h *Host) Track(id string, all map[string]string) bool {
	if h.containers[id] == nil && IsLabelled(all) {
		c := &tracked{Container: Container{ID: id}, signals: map[int]time.Time{}}
		c.labels, c.fault = readLabels(all)
		h.containers[id] = c
	}
	return h.containers[id] != nil
}

// IDs returns the containers that are followed.
func (h *Host) IDs() []string { return slices.Collect(maps.Keys(h.containers)) }

// Inspected records the state of a container that is followed.
func (h *Host) Inspected(state Container) {
	if c := h.containers[state.ID]; c != nil {
		c.Container, c.inspected = state, true
	}
}

// Forget drops a container that Docker says does not exist.
func (h *Host) Forget(id string) { delete(h.containers, id) }

// EventKind is something that happens to a container. All but Started take it out of service.
type EventKind int

// The kinds of event.
const (
	Signaled EventKind = iota + 1
	Died
	Paused
	TurnedUnhealthy
	Disconnected
	Started
)

// Event is one of Docker's events.
type Event struct {
	Kind      EventKind
	Container string
	At        time.Time
	// Signal goes with Signaled, and Network with Disconnected.
	Signal, Network string
}

// Observe applies an event.
func (h *Host) Observe(event Event) {
	c := h.containers[event.Container]
	if c == nil || event.At.Before(c.Started) {
		return
	}
	switch event.Kind {
	case Started:
		c.startSeen = event.At
	case Signaled:
		c.signals[signalNumber(event.Signal)] = event.At
	case Died:
		// The inspection that follows tells whether the policy does restart it.
		c.Restarting = c.AutoRestart && c.toldToStop().IsZero()
		c.Running = c.Restarting
	case Paused:
		c.Paused = true
	case TurnedUnhealthy:
		c.Unhealthy = true
	case Disconnected:
		c.Networks = maps.Clone(c.Networks)
		delete(c.Networks, event.Network)
	}
}

// ServiceOf returns the service that a container's labels name, or "".
func (h *Host) ServiceOf(id string) string {
	if c := h.containers[id]; c != nil {
		return c.labels.service.ID
	}
	return ""
}

// Notices says what is wrong with a running container's labels or its address.
func (h *Host) Notices(now time.Time, id string) (notices []Notice) {
	c := h.containers[id]
	if c == nil {
		return nil
	}
	m := c.member(now.Add(h.ahead), h.addr)
	if m.status != ready && m.status != unhealthy {
		return nil
	}
	if m.fault != "" {
		notices = append(notices, Notice{m.name, "it cannot join: " + m.fault})
	}
	for _, warning := range m.labels.warnings {
		notices = append(notices, Notice{m.name, warning})
	}
	return notices
}

// View is what one service needs to know of the host. It shares no memory that the host changes.
type View struct {
	hostIDs   []string
	connected bool
	// members has the newest first.
	members []member
	// claims are those of the other services, and others holds the definitions that their ready containers ask for.
	claims []Claim
	others []lbr.Service
}

// View returns the containers of a service.
func (h *Host) View(now time.Time, serviceID string) View {
	view := View{hostIDs: h.ids, connected: h.connected}
	for _, c := range h.containers {
		switch {
		case c.labels.service.ID == serviceID:
			m := c.member(now.Add(h.ahead), h.addr)
			m.mayStopUntil = h.mayStopUntil(c)
			view.members = append(view.members, m)
		case c.status(now.Add(h.ahead)) == ready && c.fault == nil:
			view.others = append(view.others, c.labels.service)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(h.claims)) {
		if id != serviceID && !h.claims[id].hasLapsed(now) {
			view.claims = append(view.claims, h.claims[id])
		}
	}
	slices.SortFunc(view.members, func(a, b member) int { return cmp.Or(b.created.Compare(a.created), cmp.Compare(a.id, b.id)) })
	return view
}

// mayStopUntil returns when a stop whose event Docker has dropped would have ended the container, or the zero time if there can be none.
func (h *Host) mayStopUntil(c *tracked) time.Time {
	if c.Started.After(h.since) || !c.startSeen.Before(c.Started) {
		return time.Time{}
	}
	if c.StopTimeout < 0 || c.StopTimeout > survivalTime {
		return h.since.Add(survivalTime - h.ahead)
	}
	return h.since.Add(c.StopTimeout - h.ahead)
}

func (c *tracked) member(now time.Time, hostAddr string) member {
	m := member{id: shortID(c.ID), name: c.Name, created: c.Created, started: c.Started, labels: c.labels}
	m.status, m.survivor = c.status(now), c.hasSurvived(now)
	fault := c.fault
	if fault == nil && (m.status == ready || m.status == unhealthy) {
		m.addresses, fault = addressesOf(c.Container, c.labels, hostAddr)
	}
	if fault != nil {
		m.fault = fault.Error()
	}
	return m
}

func (c *tracked) status(now time.Time) status {
	switch {
	case !c.inspected:
		return unknown
	case !c.Running:
		return stopped
	case c.Restarting:
		return restarts
	case !c.toldToStop().IsZero() && !c.hasSurvived(now):
		return stopping
	case c.Paused:
		return paused
	case c.Unhealthy:
		return unhealthy
	default:
		return ready
	}
}

func (c *tracked) hasSurvived(now time.Time) bool {
	told := c.toldToStop()
	return !told.IsZero() && c.StopTimeout >= 0 && now.Sub(told) > c.StopTimeout+survivalTime
}

// toldToStop returns when that last happened since the container started, or the zero time.
func (c *tracked) toldToStop() (last time.Time) {
	for signal, at := range c.signals {
		if c.stops(signal) && at.After(c.Started) && at.After(last) {
			last = at
		}
	}
	return last
}

// Owns reports whether this host has added the upstream.
func (h *Host) Owns(upstream lbr.Upstream) bool { return View{hostIDs: h.ids}.owns(upstream) }

func (v View) owns(upstream lbr.Upstream) bool {
	return slices.Contains(v.hostIDs, markOf(upstream).host)
}

func (v View) upstreamOf(m member) lbr.Upstream {
	own := mark{v.hostIDs[len(v.hostIDs)-1], m.id, m.labels.version}
	return lbr.Upstream{Address: m.addresses[0], Group: lbr.DefaultUpstreamGroup, RequestID: own.String()}
}
