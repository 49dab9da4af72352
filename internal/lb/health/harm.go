package health

import (
	"cmp"
	"time"
)

const (
	// harmFailures late failures are harm, as when a node crashes and drops its queue. Each success cancels two.
	harmFailures = 12
	// harmTimeouts is the same for timeouts. It is higher because a slow dependency
	// causes them too, and a few successes among them show that there is no queue.
	harmTimeouts = 48
	// stuckFactor times the wait of the late calls is how long there must be no success
	// for that alone to be harm, as when retries keep up a queue long after a pause.
	stuckFactor = 2
)

// Harm describes calls that failed because they waited in the nodes' queues.
type Harm struct {
	// Wait is how long they had waited, and Calls how many they were.
	Wait  time.Duration
	Calls int
	// Gradual is set if the last calls to succeed took nearly as long, as they do in a growing queue.
	Gradual bool
}

// HarmDetector tells when overload is harming a service's calls. Slowness alone is never harm, as
// it may be a dependency's. Neither are quick failures, or some late ones from an endpoint that hangs.
type HarmDetector struct {
	latency, gap time.Duration // the means of recent successes, and of the time between them
	succeeded    time.Duration // when the last success came
	late         Harm          // what no success has canceled
}

// IsLate reports whether a call that failed after so long had been waiting, at a node with this base.
func IsLate(took, base time.Duration) bool { return base > 0 && took > LongWait(base) }

// AddSuccesses records successes and their mean latency.
func (d *HarmDetector) AddSuccesses(now, latency time.Duration, calls int) {
	d.latency = blend(d.latency, latency, calls)
	// It rises slowly, as the last successes before an outage come ever more rarely.
	gap := (now - d.succeeded) / time.Duration(calls)
	switch {
	case d.succeeded == 0:
		gap = 0
	case d.gap == 0:
		d.gap = gap
	}
	d.gap += (min(gap, 3*d.gap) - d.gap) / memory
	d.succeeded = now
	d.late.Calls = min(d.late.Calls, harmFailures) - 2*calls
	if d.late.Calls <= 0 {
		d.late = Harm{}
	}
}

// AddLate records late failures or timeouts that took up to the given time, and reports whether they complete a case of harm.
func (d *HarmDetector) AddLate(now, took time.Duration, calls int, timedOut bool) (Harm, bool) {
	d.late.Calls, d.late.Wait = d.late.Calls+calls, max(d.late.Wait, took)
	harm := d.late
	harm.Gradual = d.latency > harm.Wait/2
	enough := harm.Calls >= harmTimeouts || harm.Calls >= harmFailures && !timedOut
	stuck := now-d.succeeded > stuckFactor*harm.Wait
	if !enough || !harm.Gradual && !stuck {
		return Harm{}, false
	}
	d.late = Harm{}
	return harm, true
}

// Gap returns the mean time between recent successes. In an overload, that is the pace at which the nodes serve this client.
// With under two successes it is [MaxDuration].
func (d *HarmDetector) Gap() time.Duration { return cmp.Or(d.gap, MaxDuration) }
