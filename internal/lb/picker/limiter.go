package picker

import (
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// Calls may queue for queueTarget and three times the base latency while the limiter is on. That is
	// about the same for all clients, as one that aimed lower than the others would get no calls through.
	queueTarget = 350 * time.Millisecond
	// maxStep is the most that one call changes the limit.
	maxStep = 0.5
	// minLimit lets a client with few calls send fewer than one at a time, or a crowd of them would shed nothing.
	minLimit = 0.2

	// The nodes get twice the time that their queues should take to drain, within these multiples of the harmed calls' wait.
	drainWaits, maxDrainWaits = 4, 20
	// trialTargets times the target is how long latency may then stay high before the limiter gives up.
	trialTargets = 3
	// pauseTime is how long the limiter stays off after it gave up with no call having met the target.
	pauseTime = time.Minute
	// calmTargets times the target is how long the limiter stays on after it was last needed.
	calmTargets = 20
)

// limiter bounds a client's open calls to a service, from the moment that overload has
// harmed calls until it has passed. At all other times it is off and admits every call.
//
// A slow dependency can look just like a queue, so each start is a trial: if fewer
// calls do not bring latency down, there was no queue, and the limiter gives up.
type limiter struct {
	on           bool
	limit, floor float64
	base, target time.Duration // latencies
	wait         time.Duration // of the harmed calls

	started, sent, served time.Duration // sent is the last call, and served the last success
	busy                  time.Duration // when a call was last held, or failed with none succeeding
	proven                bool          // a call has met the target
	giveUpAt              time.Duration // or zero
	pausedUntil           time.Duration

	// open counts the calls of the present epoch and the one before. Older
	// calls do not count, so calls that hang cannot use up the limit.
	open       [2]int
	epoch      uint32
	epochStart time.Duration
}

// start turns the limiter on or starts it over, and reports whether it did. gap is the time
// between the client's recent successes, and harm.Calls counts all of its calls that are queued.
func (l *limiter) start(now time.Duration, harm health.Harm, base, gap time.Duration) bool {
	if now < l.pausedUntil || l.on && !l.proven {
		return false
	}
	// So many calls keep the nodes as busy as they were, with no queue.
	floor := max(float64(base)/float64(gap), minLimit)
	if !harm.Gradual {
		floor = max(floor, 1)
	}
	*l = limiter{
		on: true, limit: floor, floor: floor, wait: harm.Wait,
		base: base, target: base + max(min((harm.Wait-base)/2, queueTarget+3*base), health.Jitter),
		started: now, sent: now, busy: now, epoch: l.epoch + 2, epochStart: now,
	}
	// After a sudden stop nothing succeeds anyway, so waiting for the first success costs nothing.
	if harm.Gradual {
		l.giveUpAt = now + max(drainWaits*harm.Wait, min(2*min(gap, harm.Wait)*time.Duration(harm.Calls), maxDrainWaits*harm.Wait))
	}
	return true
}

// admits reports whether a call may be sent now.
func (l *limiter) admits(now time.Duration) bool {
	if l.on {
		l.advance(now)
	}
	open := l.open[0] + l.open[1]
	if !l.on || float64(open+1) <= l.limit || open == 0 && float64(now-l.sent)*l.limit >= float64(l.target) {
		return true
	}
	l.busy = now
	return false
}

func (l *limiter) advance(now time.Duration) {
	gaveUp := l.giveUpAt > 0 && now > l.giveUpAt
	if gaveUp && !l.proven {
		l.pausedUntil = now + pauseTime
	}
	l.on = !gaveUp && now-l.busy <= calmTargets*l.target
	if now-l.epochStart >= l.target*3/2 {
		l.epoch, l.epochStart = l.epoch+1, now
		l.open[l.epoch%2] = 0
	}
}

// begin counts a call as open, and returns what to pass to end.
func (l *limiter) begin(now time.Duration) (epoch uint32) {
	l.open[l.epoch%2]++
	l.sent = now
	return l.epoch
}

func (l *limiter) end(epoch uint32) {
	if l.epoch-epoch < 2 {
		l.open[epoch%2]--
	}
}

// failed cuts the limit for a slow failure. A quick one extends the trial, as nodes that have crashed need time to come back.
func (l *limiter) failed(now, latency time.Duration) {
	if now-l.served > l.target {
		l.busy = now
	}
	if latency > l.target {
		l.limit = max(l.limit-maxStep, l.floor)
	} else if l.giveUpAt > 0 {
		l.giveUpAt = max(l.giveUpAt, now+drainWaits*l.wait)
	}
}

// succeeded moves the limit towards the number of calls at which latency meets the target.
func (l *limiter) succeeded(now, latency time.Duration) {
	if !l.on {
		return
	}
	l.served = now
	l.proven = l.proven || latency <= l.target
	// Up to twice the target, the queue may be one that other clients' limiters keep.
	if l.proven && (l.limit > l.floor || latency <= 2*l.target) {
		l.giveUpAt = 0
	} else if at := now + time.Duration(trialTargets*float64(l.target)/min(l.limit, 1)); l.giveUpAt == 0 || at < l.giveUpAt {
		l.giveUpAt = at
	}

	// The second part is the same for each round trip of any client, which evens out their limits.
	const gain, evenGrowth = 0.5, 0.125
	step := gain*float64(l.target-latency)/float64(l.target-l.base) + evenGrowth/max(l.limit, 1)
	if inUse := l.limit < 2*float64(l.open[0]+l.open[1]+1); step < 0 || inUse {
		l.limit = max(l.limit+min(max(step, -maxStep), maxStep), l.floor)
	}
}
