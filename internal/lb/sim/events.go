package sim

import "time"

// event is something that is due to happen. It carries its call, so that the
// steps of a call need no closures.
type event struct {
	at   time.Duration
	do   func(*world, *call)
	call *call
}

// eventQueue is a binary heap of events, the earliest first. It is written out
// because container/heap would allocate for each event.
type eventQueue []event

func (a *eventQueue) push(e event) {
	*a = append(*a, e)
	heap, i := *a, len(*a)-1
	for ; i > 0 && e.at < heap[(i-1)/2].at; i = (i - 1) / 2 {
		heap[i] = heap[(i-1)/2]
	}
	heap[i] = e
}

func (a *eventQueue) pop() event {
	heap := *a
	first, last := heap[0], heap[len(heap)-1]
	*a = heap[:len(heap)-1]
	i := 0
	for child := 1; child < len(*a); child = 2*i + 1 {
		if child+1 < len(*a) && heap[child+1].at < heap[child].at {
			child++
		}
		if last.at <= heap[child].at {
			break
		}
		heap[i], i = heap[child], child
	}
	heap[i] = last
	return first
}
