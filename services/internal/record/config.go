package record

import (
	"cmp"
	"slices"

	"github.com/ballast-lb/ballast/events"
)

// Representative returns the agent whose domains count as those of its group. Of agents that are
// sorted by name, that is the first live one or, with none, the one that was seen last.
func Representative(agents []events.Presence) events.Presence {
	if i := slices.IndexFunc(agents, func(p events.Presence) bool { return p.Liveness == events.Live }); i >= 0 {
		return agents[i]
	}
	return slices.MaxFunc(agents, func(a, b events.Presence) int { return cmp.Compare(a.Sequence, b.Sequence) })
}

// Group is what an operator has set for a group of load balancers.
type Group struct {
	Name string `json:"name"`
	// TargetCount is how many live agents it should have.
	TargetCount int `json:"targetCount"`
}

// EventType implements [events.Payload].
func (Group) EventType() string { return "ballast.store.group.v1" }

// Alias is a name that a request may give in place of groups.
type Alias struct {
	Name             string   `json:"name"`
	Groups           []string `json:"groups"`
	Domains          []string `json:"domains"`
	EdgeCacheDomains []string `json:"edgeCacheDomains"`
}

// EventType implements [events.Payload].
func (Alias) EventType() string { return "ballast.store.alias.v1" }

// Key is an API key, without the key itself.
type Key struct {
	// Hash is the key's SHA-256, in hex.
	Hash  string `json:"hash"`
	Owner string `json:"owner"`
	// CreatedAt and ExpiredAt are in Unix milliseconds. Zero means never.
	CreatedAt int64 `json:"createdAt"`
	ExpiredAt int64 `json:"expiredAt,omitempty"`
	// Revoked makes the key invalid at once, even on an ingest whose clock is behind.
	Revoked bool `json:"revoked,omitempty"`
}

// EventType implements [events.Payload].
func (Key) EventType() string { return "ballast.store.key.v1" }
