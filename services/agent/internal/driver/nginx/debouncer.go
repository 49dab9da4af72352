package nginx

import (
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

const (
	// A weight of nearlyFull or more counts as full. A full weight is lowered only at half or less, so the gap
	// prevents flapping.
	nearlyFull = 75
	// Any other weight changes only by at least minFactor and by at least minStep.
	minFactor, minStep = 2, 5

	// steadyTime is how long a change must stay wanted, so that a brief change causes no reload.
	steadyTime = time.Second
	// minPause is the least time between two reloads for weights.
	minPause = 5 * time.Second
	// pauseFactor limits these reloads to a tenth of the time, which matters for a large configuration.
	pauseFactor = 10
	// Every oldWorkersPerPause old workers add one more pause. Each old worker holds memory until its longest call
	// ends.
	oldWorkersPerPause = 8
)

// debouncer limits the reloads that weights cause. It reads no clock.
type debouncer struct {
	// wantedSince holds, by service id, when its loaded weights began to be far from the wanted ones.
	wantedSince map[string]time.Time
	notBefore   time.Time
}

// due returns the weights to load now. All three maps are by service id, and a missing service has even weights.
func (d *debouncer) due(now time.Time, loaded, wanted map[string]weights.Weights) map[string]weights.Weights {
	since, due := map[string]time.Time{}, map[string]weights.Weights{}
	for _, byService := range []map[string]weights.Weights{loaded, wanted} {
		for id := range byService {
			next := dropNearlyFull(wanted[id])
			if !farApart(loaded[id], next) {
				continue
			}
			since[id] = now
			if earlier, ok := d.wantedSince[id]; ok {
				since[id] = earlier
			}
			if now.Sub(since[id]) >= steadyTime && !d.paused(now) {
				due[id] = next
			}
		}
	}
	d.wantedSince = since
	return due
}

func (d *debouncer) paused(now time.Time) bool { return now.Before(d.notBefore) }

// pause starts the pause after a reload for weights, whether or not the reload succeeded.
func (d *debouncer) pause(began, ended time.Time, oldWorkers int) {
	pause := max(minPause, pauseFactor*ended.Sub(began))
	d.notBefore = ended.Add(pause * time.Duration(1+oldWorkers/oldWorkersPerPause))
}

func dropNearlyFull(all weights.Weights) (kept weights.Weights) {
	for address, weight := range all {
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
