package sim

import (
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

// Algorithm is a way to balance.
type Algorithm struct {
	Name      string
	shared    bool // health-stats runs
	newClient func(*world) client
}

// The names of the algorithms.
const (
	Oracle           = "oracle"
	RoundRobin       = "round-robin"
	LeastOutstanding = "least-outstanding"
	PeakEWMA         = "peak-ewma"
	Ejection         = "ejection"
	Essay            = "essay"
	Essay2019        = "essay2019"
	// Alone is the default policy without health-stats, and Shared with it.
	Alone  = "adaptive"
	Shared = "adaptive+stats"
	// WeightsOnly follows published weights and knows nothing of the cap.
	WeightsOnly = "weights-only"
	// WeightsLate is WeightsOnly, but changes its weights only once a second.
	WeightsLate = "weights-late"
	// WeightsWhole is WeightsOnly with whole weights from 1 to 100, as HAProxy takes
	// them, and WeightsReload the same once in five seconds, as nginx does.
	WeightsWhole  = "weights-whole"
	WeightsReload = "weights-reload"
)

// Algorithms returns every algorithm.
func Algorithms() []Algorithm {
	return []Algorithm{
		{Name: Oracle, newClient: func(w *world) client { return oracle{w} }},
		{Name: RoundRobin, newClient: func(w *world) client { return newRoundRobin(w) }},
		{Name: LeastOutstanding, newClient: newLeastOutstanding},
		{Name: PeakEWMA, newClient: newPeakEWMA},
		{Name: Ejection, newClient: newEjection},
		{Name: Essay, newClient: newLibrary(health.Essay)},
		{Name: Essay2019, newClient: newLibrary(health.Essay2019)},
		{Name: Alone, newClient: newLibrary(health.Adaptive)},
		{Name: Shared, newClient: newLibrary(health.Adaptive), shared: true},
		{Name: WeightsOnly, newClient: newFollower(0, exact), shared: true},
		{Name: WeightsWhole, newClient: newFollower(0, whole), shared: true},
		{Name: WeightsLate, newClient: newFollower(time.Second, exact), shared: true},
		{Name: WeightsReload, newClient: newFollower(5*time.Second, whole), shared: true},
	}
}
