package builtin

import (
	"context"
	"errors"
	"sync"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
)

var errNoRetry = errors.New("the call may try no other node")

// pick is a call as a balancer sees it: from the choice of a node to the
// header of the answer. What streams after that is no measure of the node.
// A gRPC call is timed until its first message, and judged by its status.
type pick struct {
	mu       sync.Mutex
	balancer *serviceBalancer // nil unless the pick is open
	call     picker.Call
	// unsent is set from the end of a wait until the call is counted on the node that it was given.
	unsent bool
	// stopped is set once the call's clock has been stopped, and untimed if its time then said nothing of the node.
	stopped, untimed bool
}

// next chooses one of the service's nodes. If the pick is open and sent, its present
// node could not be reached. After an error the caller must still end the pick.
func (p *pick) next(s *service) (*node, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.balancer != s.balancer:
	case !p.unsent && p.call.Retry():
		return s.nodes.Find(p.call.Node()), nil
	case !p.unsent:
		return nil, errNoRetry
	case s.nodes.Find(p.call.Node()) != nil: // It may have been removed since the wait ended.
		p.unsent = false
		return s.nodes.Find(p.call.Node()), nil
	}
	p.endLocked(health.Failure)
	s.balancer.open.Add(1)
	call, err := s.balancer.picker().Pick()
	p.balancer, p.call = s.balancer, call
	return s.nodes.Find(call.Node()), err
}

// wait holds a call that next has refused with [picker.ErrOverloaded], until next can give it a node.
// No node has the call yet, so no other goroutine uses the pick.
func (p *pick) wait(ctx context.Context) (err error) {
	p.call, err = p.balancer.picker().Wait(ctx)
	p.unsent = true
	return err
}

// stopClock stops timing the call, and counting it as open. Only the first stop counts.
func (p *pick) stopClock(answered bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.balancer != nil && !p.stopped {
		p.stopped, p.untimed = true, !answered
		p.call.StopClock()
	}
}

// end tells the balancer how the call went. Only the first outcome counts.
func (p *pick) end(outcome health.Outcome) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.endLocked(outcome)
}

func (p *pick) endLocked(outcome health.Outcome) {
	if p.balancer == nil {
		return
	}
	switch {
	case p.unsent:
		p.call.Discard()
	case p.untimed && outcome != health.Failure:
		p.call.Done(health.Ignored)
	default:
		p.call.Done(outcome)
	}
	p.balancer.open.Add(-1)
	p.balancer, p.unsent, p.stopped, p.untimed = nil, false, false, false
}
