package healthstats

import (
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/aggregate"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/rollout"
)

const (
	// linger is how long a service's evidence outlasts its last report. It spans
	// the longest memory of any policy, the essay's.
	linger = 30 * time.Second
	// repeatAfter lets a client miss two publications before its weights go stale.
	repeatAfter = health.WeightsLifetime/3 - health.Period/2
	// notableShift is the relative change of a weight that is published at once.
	notableShift = 0.02
	// mostTaken bounds the weights that are in memory at once, since every service is due at the start of a term.
	mostTaken = 4096
)

var errUnknownService = errors.New("no service with nodes has this id")

// pools decides which weights to publish, and when. It does no I/O and reads no
// clock, and is safe for concurrent use. A service that nobody calls costs no work.
type pools struct {
	policy health.Policy

	mu sync.Mutex
	// services holds those that have nodes, by the token of their id.
	services map[string]*pool
	// active holds the services that have evidence, and due those to publish.
	active, due map[string]*pool
	// tallies holds the services that are being rolled out.
	tallies map[string]*rollout.Tally
}

// pool is one service.
type pool struct {
	id    string
	nodes []health.Node

	evidence *aggregate.Service // nil while the service is idle
	heard    time.Time          // of the last report

	published   events.Weights // zero while the service is idle
	publishedAt time.Time
}

func newPools(policy health.Policy) *pools {
	return &pools{
		policy: policy, services: map[string]*pool{}, active: map[string]*pool{}, due: map[string]*pool{},
		tallies: map[string]*rollout.Tally{},
	}
}

// setNodes takes a service's committed nodes that are in service. A deleted service has none.
func (ps *pools) setNodes(serviceID string, nodes []health.Node) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	token := events.Token(serviceID)
	p := ps.services[token]
	switch {
	case len(nodes) == 0:
		delete(ps.services, token)
		delete(ps.active, token)
		p = &pool{id: serviceID}
	case p == nil:
		p = &pool{id: serviceID, nodes: nodes}
		ps.services[token] = p
	case slices.Equal(p.nodes, nodes):
		return
	default:
		p.nodes = nodes
		if p.evidence != nil {
			p.evidence.SetNodes(nodes)
		}
	}
	ps.due[token] = p
}

// dropDue keeps the last weights of a deleted service from being published after they have been erased.
func (ps *pools) dropDue(token string) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	delete(ps.due, token)
}

// add pools a report, or says why it was passed over.
func (ps *pools) add(now time.Time, token string, r report) error {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	p := ps.services[token]
	if p == nil {
		return errUnknownService
	}
	evidence := ps.evidenceOf(p, now)
	if err := r.addTo(evidence, now); err != nil {
		return err
	}
	p.evidence, p.heard, ps.active[token] = evidence, now, p
	if tally := ps.tallies[token]; tally != nil {
		r.addToTally(tally)
	}
	return nil
}

// idOf returns the id behind a token or, for an unknown service, the token.
func (ps *pools) idOf(token string) string {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if p := ps.services[token]; p != nil {
		return p.id
	}
	return token
}

// evidenceOf returns empty evidence for an idle service, and does not keep it.
func (ps *pools) evidenceOf(p *pool, now time.Time) *aggregate.Service {
	if p.evidence != nil {
		return p.evidence
	}
	blank := aggregate.New(now, ps.policy)
	blank.SetNodes(p.nodes)
	return blank
}

// tick draws conclusions for the services in use. It is due once a [health.Period].
func (ps *pools) tick(now time.Time) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for token, p := range ps.active {
		if now.Sub(p.heard) > linger {
			// Its last weights are the static ones, since no report would ever revise them.
			p.evidence, p.published, ps.due[token] = nil, events.Weights{}, p
			delete(ps.active, token)
			continue
		}
		p.evidence.Tick(now)
		if p.needsRepeat(now) || p.showsPastTraffic() || differ(p.published, p.evidence.Weights()) {
			ps.due[token] = p
		}
	}
}

// needsRepeat keeps weights fresh while there are calls, or they are uneven.
// Even weights that go stale leave clients no worse off.
func (p *pool) needsRepeat(now time.Time) bool {
	if now.Sub(p.publishedAt) < repeatAfter {
		return false
	}
	nodes := p.published.Nodes
	uneven := slices.ContainsFunc(nodes, func(n events.NodeWeight) bool { return !alike(nodes[0], n) })
	return uneven || !p.heard.Before(p.publishedAt)
}

// showsPastTraffic has the last figures withdrawn, or a service would look busy long after its calls.
func (p *pool) showsPastTraffic() bool {
	return !p.evidence.HasTraffic() && slices.ContainsFunc(p.published.Nodes, func(n events.NodeWeight) bool { return n.CallsPerSecond > 0 })
}

// takeDue returns the weights to publish now. If there are mostTaken, more may be due.
func (ps *pools) takeDue(now time.Time) []events.Weights {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if len(ps.due) == 0 {
		return nil
	}
	all := make([]events.Weights, 0, min(len(ps.due), mostTaken))
	for token, p := range ps.due {
		if len(all) == mostTaken {
			return all
		}
		delete(ps.due, token)
		weights := ps.evidenceOf(p, now).Describe()
		weights.ServiceID = p.id
		if p.evidence != nil {
			p.published, p.publishedAt = weights, now
		}
		all = append(all, weights)
	}
	// An emptied map would keep the size that it had at start-up, and be as slow to walk.
	ps.due = map[string]*pool{}
	return all
}

// differ reports whether clients need the new weights now. News of
// overload soon expires, so it never waits.
func differ(before, after events.Weights) bool {
	return overloaded(before) || overloaded(after) || !slices.EqualFunc(before.Nodes, after.Nodes, alike)
}

func overloaded(w events.Weights) bool { return w.Cap != nil || w.HarmMS > 0 || w.Holding }

func alike(a, b events.NodeWeight) bool {
	return a.State == b.State && math.Abs(a.Weight-b.Weight) <= notableShift*a.Weight
}
