package membership

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const (
	// handoverTime is how long a service's last upstreams may wait for the request that replaces them, before they are removed alone.
	handoverTime = 500 * time.Millisecond
	// A request that had no effect is repeated after firstRetry, and then after twice as long each time.
	firstRetry, longestRetry = time.Second, time.Minute
)

// Service decides the requests for one service. All that it holds is safe to lose. It is not safe for concurrent use.
type Service struct {
	id    string
	newID func() string
	// tag is that of the definition at the last decision.
	tag plan.Condition
	// open holds, for each address, the latest unfinished request that adds or removes it.
	open map[string]flight
	// joins and removals hold the progress of each change that is still needed.
	joins    map[joinKey]*join
	removals map[string]*retry
	// settled holds the upstreams that stayed at the last decision, and that no unfinished request changed.
	settled []lbr.Upstream
	// offerEnds is zero unless the service's last upstreams leave while another service waits for its routes.
	offerEnds time.Time
}

// flight is one change in an unfinished request.
type flight struct {
	*Request
	upstream lbr.Upstream
	adds     bool
	sent     time.Time
}

// retry spaces out the requests for one change.
type retry struct {
	delay time.Duration
	at    time.Time
	// refusal is the message of the last request, if it did not succeed.
	refusal string
}

// Request is a request to send, with its condition.
type Request struct {
	lbr.Request
	Condition plan.Condition
	// Reason says for the log what has happened to the containers.
	Reason string
	// Empties is set if the request takes the service's last upstreams, and so frees its routes.
	Empties bool
	// Repeated is set if each of its changes has been refused before.
	Repeated bool

	defines bool
	retries []*retry
}

// Decision is what to do next.
type Decision struct {
	// Request is nil if there is nothing to send. After sending it, decide again.
	Request *Request
	Dials   []Dial
	// Claim is for [Host.SetClaim], once the request has been sent.
	Claim Claim
	// Notices is all that holds now, and not only what is new.
	Notices []Notice
	// Wake is when to decide again if nothing happens, or zero.
	Wake time.Time
	// Idle is set if the host has no running container, upstream or request in the service.
	Idle bool
}

func (d *Decision) wakeAt(at time.Time) {
	if d.Wake.IsZero() || at.Before(d.Wake) {
		d.Wake = at
	}
}

// NewService takes a function that never returns the same id twice, in any process.
func NewService(id string, newID func() string) *Service {
	return &Service{id: id, newID: newID, open: map[string]flight{}}
}

// Decide takes a state that was read after the last call to [Service.Ended] or [Service.Lost].
func (s *Service) Decide(now time.Time, view View, stored Stored) Decision {
	if stored.Tag != s.tag {
		// Another host may have got the routes that this one's containers were refused.
		s.tag = stored.Tag
		s.RoutesFreed()
	}
	diff := compare(view, stored)
	diff.leaving = append(diff.leaving, s.withdrawn(view, stored)...)
	runs := func(m member) bool { return m.status != stopped }
	busy := len(s.open) > 0 || slices.ContainsFunc(view.members, runs) || slices.ContainsFunc(stored.Upstreams, view.owns)
	d := Decision{Notices: diff.notices, Idle: !busy}
	d.Claim = s.claim(now, view, stored, diff, &d)
	admitted := admit(view, stored, diff.staying)
	joining := s.dueJoins(now, diff, admitted, stored, &d)
	leaving := s.dueRemovals(now, diff.leaving, &d)
	s.settled = slices.DeleteFunc(slices.Clone(diff.staying), func(u lbr.Upstream) bool { return s.open[u.Address].Request != nil })

	switch {
	case len(joining) > 0 && admitted.defines:
		d.Request = s.definition(stored, s.firstOfVersion(joining), leaving)
		d.Request.ReplaceServiceID, _ = view.claimOn(d.Request.Service)
	case len(leaving) > 0:
		// Ballast does not check the definition of a request that only removes. For a new service, only the id is known.
		stored.Service.ID = s.id
		d.Request = s.request(stored.Service, nil, leaving)
		d.Request.Empties = len(diff.staying) == 0
	case len(joining) > 0:
		// Each container has a request of its own, so that one that fails a health check fails no other.
		d.Request = s.request(stored.Service, joining[:1], nil)
		d.Request.UpstreamUpdateOnly, d.Request.Condition = true, stored.Tag
	default:
		return d
	}
	for _, upstream := range d.Request.RemoveUpstreams {
		s.open[upstream.Address] = flight{d.Request, upstream, false, now}
	}
	for _, upstream := range d.Request.AddUpstreams {
		s.open[upstream.Address] = flight{d.Request, upstream, true, now}
	}
	return d
}

// withdrawn returns the upstreams that unfinished requests add, and whose containers have left meanwhile.
// Their removal also ends a health check that would hold up the containers behind it.
func (s *Service) withdrawn(view View, stored Stored) (leaving []departure) {
	for _, address := range slices.Sorted(maps.Keys(s.open)) {
		f := s.open[address]
		if !f.adds || slices.ContainsFunc(stored.Upstreams, func(u lbr.Upstream) bool { return u.Address == address }) {
			continue
		}
		if reason := view.whyLeaves(f.upstream, Stored{}); reason != "" {
			leaving = append(leaving, departure{f.upstream, reason})
		}
	}
	return leaving
}

// dueRemovals returns the departures that no unfinished request covers.
func (s *Service) dueRemovals(now time.Time, leaving []departure, d *Decision) (due []departure) {
	before := s.removals
	s.removals = map[string]*retry{}
	for _, gone := range leaving {
		address := gone.upstream.Address
		f, isOpen := s.open[address]
		r := before[address]
		if r == nil {
			r = &retry{}
		}
		s.removals[address] = r
		if r.refusal != "" {
			d.Notices = append(d.Notices, Notice{markOf(gone.upstream).container, "its upstream " + address + " could not be removed: " + r.refusal})
		}
		switch {
		case isOpen && !f.adds && !f.defines, now.Before(s.offerEnds):
		case isOpen && f.replaces(gone.upstream) && now.Sub(f.sent) < handoverTime:
			d.wakeAt(f.sent.Add(handoverTime))
		case now.Before(r.at):
			d.wakeAt(r.at)
		default:
			due = append(due, gone)
		}
	}
	return due
}

// replaces reports whether the flight's request takes the upstream away for others.
func (f flight) replaces(upstream lbr.Upstream) bool {
	return f.defines && slices.ContainsFunc(f.RemoveUpstreams, func(u lbr.Upstream) bool { return u.RequestID == upstream.RequestID })
}

// definition keeps the stored fields that no label sets.
func (s *Service) definition(stored Stored, joining []arrival, leaving []departure) *Request {
	r := s.request(withLabels(stored.Service, joining[0].labels.service), joining, leaving)
	r.Condition, r.defines = stored.Tag, true
	// If this request fails, the removals must follow at once.
	r.retries = r.retries[:len(joining)]
	return r
}

func (s *Service) request(service lbr.Service, joining []arrival, leaving []departure) *Request {
	r := &Request{Request: lbr.Request{ID: s.newID(), Service: service, NoRollout: true}}
	var reasons []string
	for _, a := range joining {
		r.AddUpstreams, r.retries = append(r.AddUpstreams, a.upstream), append(r.retries, &s.joins[a.key()].retry)
		reasons = append(reasons, "container "+a.name+" "+string(ready))
	}
	for _, gone := range leaving {
		r.RemoveUpstreams, r.retries = append(r.RemoveUpstreams, gone.upstream), append(r.retries, s.removals[gone.upstream.Address])
		reasons = append(reasons, gone.reason)
	}
	r.Reason = strings.Join(reasons, "; ")
	r.Repeated = !slices.ContainsFunc(r.retries, func(change *retry) bool { return change.refusal == "" })
	return r
}

// Ended records a request's final response. Even a SUCCESS delays the same change, which something else may keep undoing.
func (s *Service) Ended(now time.Time, r *Request, response lbr.Response) {
	s.Lost(r)
	for _, change := range r.retries {
		change.delay = min(max(2*change.delay, firstRetry), longestRetry)
		change.at, change.refusal = now.Add(change.delay), ""
		if response.State != lbr.Success {
			change.refusal = strings.ReplaceAll(string(response.State)+": "+response.Message, r.ID, "this request")
		}
	}
}

// Lost forgets a request whose end cannot be learned. If it takes effect after all, a later state shows that.
func (s *Service) Lost(r *Request) {
	maps.DeleteFunc(s.open, func(_ string, f flight) bool { return f.Request == r })
}

// RoutesFreed has refused containers tried again at once, since the route that they need may be free now.
func (s *Service) RoutesFreed() {
	for _, j := range s.joins {
		if strings.HasPrefix(j.refusal, string(lbr.Invalid)) {
			j.at = time.Time{}
		}
	}
}
