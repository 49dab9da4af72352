package sim

import "time"

// timeSlices is the state of a node that shares its workers equally among all its calls.
type timeSlices struct {
	// served is the work that a call would have had if it had been there all along, as of updated.
	served, updated time.Duration
	calls           eventQueue // by the value of served at which they end
	version         int        // tells the event for the next end from those that it has replaced
}

// slice adds a call that needs so much work.
func (w *world) slice(s *server, c *call, work time.Duration) {
	t := &s.slices
	t.served, t.updated = t.served+time.Duration(float64(w.now-t.updated)/w.stretch(t)), w.now
	t.calls.push(event{at: t.served + work, call: c})
	w.planNextEnd(t)
}

// stretch returns how many times longer than its work each call takes.
func (w *world) stretch(t *timeSlices) float64 {
	return max(float64(len(t.calls))/float64(w.workers), 1)
}

func (w *world) planNextEnd(t *timeSlices) {
	t.version++
	if len(t.calls) == 0 {
		return
	}
	version := t.version
	w.AfterFunc(time.Duration(float64(max(t.calls[0].at-t.served, 0))*w.stretch(t)), func() {
		if t.version == version {
			ended := t.calls.pop()
			t.served, t.updated = ended.at, w.now
			w.planNextEnd(t)
			w.served(ended.call)
		}
	})
}
