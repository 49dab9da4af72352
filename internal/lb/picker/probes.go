package picker

import "math/rand/v2"

const (
	// An avoided node keeps firstProbeShare of its turns at first, and probeBackoff times fewer after each
	// probe. So a node that had a hiccup is back at once, and one that stays sick costs few calls.
	firstProbeShare = 0.5
	probeBackoff    = 4
	// maxStreak good answers in a row bring any node back to its full share.
	maxStreak = 16
)

// probes paces the calls to a node while it is avoided.
type probes struct {
	share  float64 // of its turns that the node keeps, by this client's own calls
	credit float64 // grows by the share with each turn, and a probe is due at 1
	active bool    // the node is avoided
	streak uint8   // good answers in a row, each of which doubles the share
}

// reset is for a node that is not avoided.
func (p *probes) reset() { *p = probes{share: firstProbeShare} }

// due reports whether a node that keeps the given share of its turns keeps this one.
func (p *probes) due(share float64, random *rand.Rand) bool {
	if !p.active {
		p.active, p.credit = true, random.Float64()
	}
	share *= float64(int(1) << p.streak)
	if share >= 1 {
		return true
	}
	p.credit += share
	if p.credit < 1 {
		return false
	}
	// The cost is 1 on average, and varies so that clients do not probe in step.
	p.credit -= 0.5 + random.Float64()
	return true
}

// backOff lowers the share, as far as the floor.
func (p *probes) backOff(floor float64) {
	p.share = max(p.share/probeBackoff, min(floor, firstProbeShare))
}

// answered has a good answer followed by another probe at once.
func (p *probes) answered(good bool) {
	if !p.active {
		return
	}
	switch {
	case good:
		p.streak, p.credit = min(p.streak+1, maxStreak), 1
	case p.streak > 0:
		p.streak, p.credit = 0, 0
	}
}
