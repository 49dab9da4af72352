package balancer

import "github.com/ballast-lb/ballast/internal/lb/health"

// Policy is a way to judge nodes. In text it is "adaptive", "round-robin", "essay" or "essay2019".
type Policy uint8

const (
	// Adaptive is round robin that moves calls from failing, silent and slow nodes to those
	// with room, and holds calls back once overload has harmed some. It is the default.
	Adaptive Policy = iota
	// Essay is the algorithm of the essay "Adaptive load balancing": a cubed
	// success rate over 30 s, and a cascade over a concurrency limit for each node.
	Essay
	// Essay2019 is that essay's update: one decaying success rate and one
	// weighted pick, with no limit.
	Essay2019
	// RoundRobin gives every node its turn, and neither holds nor refuses a call.
	RoundRobin
)

// String returns the policy's name.
func (p Policy) String() string { return health.Policy(p).String() }

// MarshalText returns the policy's name.
func (p Policy) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText sets the policy by its name.
func (p *Policy) UnmarshalText(name []byte) error {
	policy, err := health.ParsePolicy(string(name))
	if err != nil {
		return err
	}
	*p = Policy(policy)
	return nil
}
