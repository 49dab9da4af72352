package nginx

import (
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

const (
	// A weight from nearlyFull up counts as full. It lies well above the half at
	// which a full weight is lowered, so that no weight flips between the two.
	nearlyFull = 75
	// Any other weight moves only by at least this factor, and at least this much.
	minFactor, minStep = 2, 5

	// steadyTime is how long a change must stay wanted, so that a blip costs no reload.
	steadyTime = time.Second
	// minPause is the least time between two reloads for weights.
	minPause = 5 * time.Second
	// restFactor keeps a large configuration from spending over a tenth of its time on them.
	restFactor = 10
	// Each oldWorkersPerPause retired workers add one more pause. A reload strands
	// workers for as long as their longest call lasts, and each holds memory.
	oldWorkersPerPause = 8
)

// damper decides when weights are worth a reload. It reads no clock.
type damper struct {
	// wantedSince holds, by service id, since when its weights have been far from those wanted.
	wantedSince map[string]time.Time
	notBefore   time.Time
}

// due returns the splits to load now. The given and returned splits are by service id, and a missing one is even.
func (d *damper) due(now time.Time, loaded, wanted map[string]weights.Weights) map[string]weights.Weights {
	since, due := map[string]time.Time{}, map[string]weights.Weights{}
	for _, splits := range []map[string]weights.Weights{loaded, wanted} {
		for id := range splits {
			split := denoise(wanted[id])
			if !farApart(loaded[id], split) {
				continue
			}
			since[id] = now
			if earlier, ok := d.wantedSince[id]; ok {
				since[id] = earlier
			}
			if now.Sub(since[id]) >= steadyTime && !now.Before(d.notBefore) {
				due[id] = split
			}
		}
	}
	d.wantedSince = since
	return due
}

// rest starts the pause after a reload for weights, whether or not it worked.
func (d *damper) rest(began, ended time.Time, oldWorkers int) {
	pause := max(minPause, restFactor*ended.Sub(began))
	d.notBefore = ended.Add(pause * time.Duration(1+oldWorkers/oldWorkersPerPause))
}

func denoise(split weights.Weights) (kept weights.Weights) {
	for address, weight := range split {
		if weight < nearlyFull {
			if kept == nil {
				kept = weights.Weights{}
			}
			kept[address] = weight
		}
	}
	return kept
}

func farApart(loaded, wanted weights.Weights) bool {
	for address := range loaded {
		if wanted.Of(address) == weights.Full {
			return true
		}
	}
	for address, weight := range wanted {
		low, high := min(weight, loaded.Of(address)), max(weight, loaded.Of(address))
		if high >= minFactor*low && high-low >= minStep {
			return true
		}
	}
	return false
}
