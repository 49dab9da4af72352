package sim

import "time"

func during(now time.Duration) bool { return faultStart <= now && now < faultEnd }

func none(int, time.Duration) condition { return condition{} }

func onNode(sick int, c condition) fault {
	return func(node int, now time.Duration) condition {
		if node != sick || !during(now) {
			return condition{}
		}
		return c
	}
}

func onAll(c condition) fault {
	return func(_ int, now time.Duration) condition {
		if !during(now) {
			return condition{}
		}
		return c
	}
}

// background has every node fail a share of its calls, all along.
func background(errors float64) fault {
	return func(int, time.Duration) condition { return condition{errors: errors} }
}

// spread has sound nodes take any time up to four fifths of the timeout.
func spread(s Setting) fault { return onAll(condition{spread: s.Timeout * 4 / 5}) }

// blip has node 0 hang for just the last two seconds.
func blip(node int, now time.Duration) condition {
	return condition{hung: node == 0 && during(now) && now >= faultEnd-2*time.Second}
}

// flap has node 0 down and up by turns.
func flap(node int, now time.Duration) condition {
	const turn = 5 * time.Second
	return condition{down: node == 0 && during(now) && (now-faultStart)/turn%2 == 0}
}

// warmUp has a node start four times slower, and reach full speed in ten seconds.
func warmUp(cold int) fault {
	return func(node int, now time.Duration) condition {
		if node != cold {
			return condition{}
		}
		return condition{slowdown: max(4-0.3*(now-faultStart).Seconds(), 1)}
	}
}

// combo has node 0 fail half its calls, and later all the others go down.
func combo(node int, now time.Duration) condition {
	if node == 0 && 10*time.Second <= now && now < faultEnd {
		return condition{errors: 0.5}
	}
	return condition{down: during(now)}
}

// assorted gives six nodes four different faults.
func assorted(node int, now time.Duration) condition {
	faults := [...]condition{{down: true}, {down: true}, {hung: true}, {hung: true}, {errors: 0.3}, {slowdown: 5}}
	if node >= len(faults) || !during(now) {
		return condition{}
	}
	return faults[node]
}

// hiccup makes node 0 five times slower for twenty seconds.
func hiccup(node int, now time.Duration) condition {
	if node != 0 || now < faultStart || now >= faultStart+20*time.Second {
		return condition{}
	}
	return condition{slowdown: 5}
}

// networkRamp adds 400 ms of delay over four seconds, as gradually as a queue would.
func networkRamp(_ int, now time.Duration) condition {
	if !during(now) {
		return condition{}
	}
	return condition{delay: min((now-faultStart)/10, 400*time.Millisecond)}
}

// networkDrift adds 300 ms of delay over the whole minute.
func networkDrift(_ int, now time.Duration) condition {
	if !during(now) {
		return condition{}
	}
	return condition{delay: (now - faultStart) / 200}
}

// networkThenOverload halves every node's speed ten seconds after a slow network has cleared.
func networkThenOverload(_ int, now time.Duration) condition {
	switch {
	case now < faultStart-10*time.Second:
		return condition{delay: 600 * time.Millisecond}
	case during(now):
		return condition{slowdown: 2}
	default:
		return condition{}
	}
}

// networkSettle is networkRamp, but after three and a half seconds the delay drops to 200 ms.
func networkSettle(node int, now time.Duration) condition {
	if during(now) && now >= faultStart+3500*time.Millisecond {
		return condition{delay: 200 * time.Millisecond}
	}
	return networkRamp(node, now)
}

// networkWobble is networkRamp, but the delay is a quarter lower every other half second.
func networkWobble(node int, now time.Duration) condition {
	c := networkRamp(node, now)
	if now%time.Second >= time.Second/2 {
		c.delay -= c.delay / 4
	}
	return c
}

func networkAndHang(node int, now time.Duration) condition {
	if !during(now) {
		return condition{}
	}
	return condition{delay: 600 * time.Millisecond, hung: node == 0}
}
