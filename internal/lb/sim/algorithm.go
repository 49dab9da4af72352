package sim

import (
	"fmt"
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
	// PolicyOff is Ballast's own round robin. It differs from [RoundRobin] by chance alone, which shows how much a scenario leaves to chance.
	PolicyOff = "round-robin-policy"
	// Alone is the default policy without health-stats, and Shared with it.
	Alone  = "adaptive"
	Shared = "adaptive+stats"
	// Follower takes whole weights from 1 to 100 a second late, and refuses no call, as HAProxy does.
	Follower = "follower"
	// SlowFollower changes its weights only once in five seconds, as nginx does by reloads.
	SlowFollower = "slow-follower"
	// CapFollower takes weights at once, and refuses the share of calls that the cap asks for.
	CapFollower = "cap-follower"
)

// Algorithms returns every algorithm.
func Algorithms() []Algorithm {
	return []Algorithm{
		{Name: Oracle, newClient: choosing(newOracle)},
		{Name: RoundRobin, newClient: choosing(newRoundRobin)},
		{Name: LeastOutstanding, newClient: choosing(newLeastOutstanding)},
		{Name: PeakEWMA, newClient: choosing(newPeakEWMA)},
		{Name: Ejection, newClient: choosing(newEjection)},
		{Name: Essay, newClient: newPickerClient(health.Essay)},
		{Name: Essay2019, newClient: newPickerClient(health.Essay2019)},
		{Name: PolicyOff, newClient: newPickerClient(health.RoundRobin)},
		{Name: Alone, newClient: newPickerClient(health.Adaptive)},
		{Name: Shared, newClient: newPickerClient(health.Adaptive), shared: true},
		{Name: Follower, newClient: followerConfig{delay: time.Second}.newClient, shared: true},
		{Name: SlowFollower, newClient: followerConfig{interval: 5 * time.Second}.newClient, shared: true},
		{Name: CapFollower, newClient: followerConfig{obeysCap: true}.newClient, shared: true},
	}
}

// FindAlgorithm returns the algorithm with the name.
func FindAlgorithm(name string) (Algorithm, error) {
	for _, algorithm := range Algorithms() {
		if algorithm.Name == name {
			return algorithm, nil
		}
	}
	return Algorithm{}, fmt.Errorf("no algorithm is named %q", name)
}
