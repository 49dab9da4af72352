package sim

import "time"

// condition is what ails a node at one moment. The zero value is good health.
type condition struct {
	down   bool // connections are refused
	hung   bool // calls are never answered
	paused bool // calls wait until the pause is over

	errors   float64 // the share of calls that fail after being served
	hangs    float64 // the share of calls that are never answered, and use no worker
	rejects  float64 // the share of calls that are answered at once,
	status   int     // with this status
	cutOff   float64 // the share of clients whose connections are refused
	slowdown float64 // multiplies the service time, unless zero
	hiccups  float64 // the share of calls that a busy machine holds up

	delay time.Duration // adds to the round trip
	// dependency is the mean time that a call waits for another service, using no worker.
	dependency time.Duration
	// The share slowShare of calls holds a worker for slowTime.
	slowShare float64
	slowTime  time.Duration
}

// fault adds to the condition of a node at a time.
type fault func(c *condition, node int, now time.Duration)

// everyNode stands for all nodes in [on].
const everyNode = -1

func (c *condition) add(more condition) {
	c.down, c.hung, c.paused = c.down || more.down, c.hung || more.hung, c.paused || more.paused
	c.errors, c.hangs, c.cutOff = max(c.errors, more.errors), max(c.hangs, more.hangs), max(c.cutOff, more.cutOff)
	c.hiccups = max(c.hiccups, more.hiccups)
	c.delay, c.dependency = c.delay+more.delay, c.dependency+more.dependency
	if more.rejects > 0 {
		c.rejects, c.status = more.rejects, more.status
	}
	if more.slowShare > 0 {
		c.slowShare, c.slowTime = more.slowShare, more.slowTime
	}
	if more.slowdown > 0 {
		c.slowdown = max(c.slowdown, 1) * more.slowdown
	}
}

// always gives a node a condition for the whole run.
func always(sick int, more condition) fault {
	return func(c *condition, node int, _ time.Duration) {
		if sick == everyNode || sick == node {
			c.add(more)
		}
	}
}

// on gives a node a condition for the fault's minute.
func on(sick int, more condition) fault { return always(sick, more).between(0, faultEnd-faultStart) }

// between limits a fault to a time, counted from the start of the fault's minute.
func (f fault) between(from, to time.Duration) fault {
	return func(c *condition, node int, now time.Duration) {
		if faultStart+from <= now && now < faultStart+to {
			f(c, node, now)
		}
	}
}

// pulsed limits a fault to the first part of every period.
func (f fault) pulsed(length, period time.Duration) fault {
	return func(c *condition, node int, now time.Duration) {
		if now%period < length {
			f(c, node, now)
		}
	}
}

// varying gives every node a condition that depends on the time since the fault's minute began, during that minute.
func varying(at func(since time.Duration) condition) fault {
	return fault(func(c *condition, _ int, now time.Duration) { c.add(at(now - faultStart)) }).between(0, faultEnd-faultStart)
}

// ramp rises from zero to the peak within the rise time, as gradually as a queue would.
func ramp(since, rise, peak time.Duration) time.Duration {
	return time.Duration(float64(peak) * min(float64(since)/float64(rise), 1))
}

// swing rises from zero to the peak and falls back, once a period.
func swing(since, period, peak time.Duration) time.Duration {
	phase := since % period
	return ramp(min(phase, period-phase), period/2, peak)
}

// warmUp has a node start so many times slower, and reach full speed in ten seconds.
func warmUp(cold int, slowdown float64) fault {
	return func(c *condition, node int, now time.Duration) {
		if left := 1 - (now-faultStart).Seconds()/10; node == cold && left > 0 {
			c.add(condition{slowdown: 1 + (slowdown-1)*left})
		}
	}
}

// pauses stops each node for the length once a period, one after another, as a garbage collector does.
func pauses(nodes int, length, period time.Duration) fault {
	return fault(func(c *condition, node int, now time.Duration) {
		c.paused = c.paused || (now+period*time.Duration(node)/time.Duration(nodes))%period < length
	}).between(0, faultEnd-faultStart)
}
