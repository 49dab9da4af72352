package builtin

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
)

var errNoRetry = errors.New("the call may try no other node")

// chooser is one service's balancer. It outlives the service's versions, and so
// does what it has learned.
type chooser struct {
	serviceID string
	config    picker.Config

	// engine is nil until it is first needed, since it takes more memory than all else that is kept of a service.
	engine atomic.Pointer[picker.Balancer]
	// mu guards names, and the making of engine.
	mu    sync.Mutex
	names []string

	// open counts the picks that have not ended.
	open atomic.Int64
	// listed is set while the chooser is among the table's [callees].
	listed atomic.Bool
}

// newChooser returns a chooser with no nodes yet.
func newChooser(serviceID string, policy health.Policy, readTimeout time.Duration) *chooser {
	return &chooser{serviceID: serviceID, config: picker.Config{Policy: policy, Timeout: readTimeout}}
}

func (c *chooser) setNodes(names []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.names = names
	if engine := c.engine.Load(); engine != nil {
		engine.SetNodes(names)
	}
}

func (c *chooser) balancer() *picker.Balancer {
	if engine := c.engine.Load(); engine != nil {
		return engine
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.engine.Load() == nil {
		c.engine.Store(picker.New(c.names, c.config))
	}
	return c.engine.Load()
}

// follow makes no balancer for the weights of a service that nobody calls, which tell it nothing.
func (c *chooser) follow(weights events.Weights, age time.Duration) {
	const rounding = 1e-9
	even := 1 / float64(len(weights.Nodes))
	uneven := slices.ContainsFunc(weights.Nodes, func(n events.NodeWeight) bool { return n.Weight < even-rounding })
	if uneven || weights.Cap != nil || weights.LatencyMS > 0 || c.engine.Load() != nil {
		c.balancer().Follow(weights, age)
	}
}

// callees lists the choosers that may have outcomes to tell, so that idle services cost nothing.
type callees struct {
	mu sync.Mutex
	// byID holds no more than one chooser a service, even if nobody collects.
	byID map[string]*chooser
}

func (cs *callees) add(c *chooser) {
	if c.listed.Load() || c.listed.Swap(true) {
		return
	}
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.byID[c.serviceID] = c
}

func (cs *callees) remove(serviceID string) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	delete(cs.byID, serviceID)
}

// summarize empties the list, but for the choosers with calls still open.
func (cs *callees) summarize() map[string]events.Outcomes {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	summaries := make(map[string]events.Outcomes, len(cs.byID))
	for id, c := range cs.byID {
		// A pick is counted as open before it lists its chooser, so none is missed.
		if c.listed.Store(false); c.open.Load() > 0 {
			c.listed.Store(true)
		} else {
			delete(cs.byID, id)
		}
		if summary, ok := c.balancer().Summarize(); ok {
			summaries[id] = summary
		}
	}
	return summaries
}

// pick is a call as a balancer sees it: from the choice of a node to the
// header of the answer. What streams after that is no measure of the node.
type pick struct {
	mu      sync.Mutex
	chooser *chooser // nil unless the pick is open
	call    picker.Call
}

// next chooses a node and returns its name. If the pick is open, its present
// node could not be reached. After an error the caller must still end the pick.
func (p *pick) next(c *chooser) (string, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.chooser == c {
		if !p.call.Retry() {
			return "", errNoRetry
		}
		return p.call.Node(), nil
	}
	p.endLocked(health.Failure)
	c.open.Add(1)
	call, err := c.balancer().Pick()
	p.chooser, p.call = c, call
	return call.Node(), err
}

// end tells the balancer how the call went. Only the first outcome counts.
func (p *pick) end(outcome health.Outcome) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.endLocked(outcome)
}

func (p *pick) endLocked(outcome health.Outcome) {
	if p.chooser != nil {
		p.call.Done(outcome)
		p.chooser.open.Add(-1)
		p.chooser = nil
	}
}
