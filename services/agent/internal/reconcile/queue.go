package reconcile

import "slices"

// queue holds the services that wait for the driver, as a list of batches.
type queue struct {
	batches [][]*service
	// open is the batch that new changes join, counted from 1. Zero means that there is none.
	open int
}

// add queues a service. One whose last change was refused gets its own batch, so that it cannot fail a shared one.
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
		batch = slices.DeleteFunc(batch, func(svc *service) bool { return !svc.pending || svc.replacedBy != nil })
		if len(batch) > 0 {
			return batch
		}
	}
	return nil
}

func link(primary, replaced *service) {
	unlink(primary)
	unlink(replaced)
	primary.replaced, replaced.replacedBy = replaced, primary
}

func unlink(primary *service) {
	if primary.replaced != nil {
		primary.replaced.replacedBy, primary.replaced = nil, nil
	}
}

// withReplaced returns the service and the one that it replaces, if any.
func (svc *service) withReplaced() []*service {
	if svc.replaced != nil {
		return []*service{svc, svc.replaced}
	}
	return []*service{svc}
}
