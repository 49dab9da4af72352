package reconcile

import "slices"

// queue holds the services that wait for the driver, in batches that take turns.
type queue struct {
	batches [][]*service
	// open is the batch that new changes join, counted from 1. Zero means that there is none.
	open int
}

// add gives a service that was just refused a batch of its own, so that it spoils no other.
func (q *queue) add(svc *service) {
	switch {
	case svc.queued:
	case svc.refusal != nil:
		q.push(svc)
	case q.open == 0:
		q.push(svc)
		q.open = len(q.batches)
	default:
		svc.queued = true
		q.batches[q.open-1] = append(q.batches[q.open-1], svc)
	}
}

func (q *queue) push(batch ...*service) {
	for _, svc := range batch {
		svc.queued = true
	}
	q.batches = append(q.batches, batch)
}

// pop returns the next batch that has work in it, or nothing.
func (q *queue) pop() []*service {
	for len(q.batches) > 0 {
		batch := q.batches[0]
		q.batches, q.open = q.batches[1:], max(q.open-1, 0)
		for _, svc := range batch {
			svc.queued = false
		}
		if batch = slices.DeleteFunc(batch, func(svc *service) bool { return !svc.pending || svc.leader != nil }); len(batch) > 0 {
			return batch
		}
	}
	return nil
}

func link(leader, follower *service) {
	unlink(leader)
	unlink(follower)
	leader.follower, follower.leader = follower, leader
}

func unlink(leader *service) {
	if leader.follower != nil {
		leader.follower.leader, leader.follower = nil, nil
	}
}

// unit returns the service together with the one that follows it.
func (svc *service) unit() []*service {
	if svc.follower != nil {
		return []*service{svc, svc.follower}
	}
	return []*service{svc}
}
