package chaos

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

// Action is what a fault does to a process, until its round is healed.
type Action string

// The actions.
const (
	Kill  Action = "kill"
	Stop  Action = "stop"
	Pause Action = "pause"
	// Isolate cuts every link of the process to NATS.
	Isolate Action = "isolate"
	// Split cuts a broker off from its peers, and leaves it its clients.
	Split Action = "split"
	// Sever cuts a broker off from one peer only.
	Sever Action = "sever"
	// Wipe kills an agent, which comes back with an empty folder.
	Wipe Action = "wipe"
)

// Accident is something that an operator does around a round's faults.
type Accident string

// The accidents.
const (
	// Clone starts an agent from a copy of another's folder, and isolates it during the round.
	Clone Accident = "clone"
	// Retire stops the only agent of a service's second group before the round, and retires the group after it.
	Retire Accident = "retire"
	// Restore loses the store after the round, and imports a backup. One agent adopts it later than the rest.
	Restore Accident = "restore"
)

var (
	actions       = []Action{Kill, Stop, Pause, Isolate}
	brokerActions = []Action{Kill, Stop, Pause, Isolate, Split, Sever}
)

// Fault is one action on one process.
type Fault struct {
	Action Action
	Target string
}

// Round is faults that overlap. They come one after another, Gap apart, and are healed together after Hold.
type Round struct {
	Faults    []Fault
	Gap, Hold time.Duration
	// Accident is empty in most rounds.
	Accident Accident
}

// Cast names the processes.
type Cast struct {
	Brokers []string
	// Kinds holds the processes of each other kind. A round affects at most one of a kind.
	Kinds [][]string
	// Agents are those of them whose folders may be wiped.
	Agents []string
}

// Plan returns rounds with at least this many faults. Only with long are some
// held until leases run out and agents are given up, all brokers killed at once, and accidents added.
func Plan(seed uint64, cast Cast, faults int, long bool) (rounds []Round) {
	random := rand.New(rand.NewPCG(seed, 0))
	between := func(least, most time.Duration) time.Duration {
		return (least + time.Duration(random.Int64N(int64(most-least)))).Round(time.Millisecond)
	}
	for faults > 0 {
		round := Round{Gap: between(0, 200*time.Millisecond), Hold: between(100*time.Millisecond, 2*time.Second)}
		switch roll := random.IntN(20); {
		case long && roll == 0:
			for _, broker := range cast.Brokers {
				round.Faults = append(round.Faults, Fault{Kill, broker})
			}
		case roll < 14:
			round.Faults = append(round.Faults, Fault{pick(random, brokerActions), pick(random, cast.Brokers)})
		}
		for _, kind := range cast.Kinds {
			if random.IntN(4) > 0 {
				round.Faults = append(round.Faults, Fault{pick(random, actions), pick(random, kind)})
			}
		}
		switch roll := random.IntN(20); {
		case long && roll < 3:
			round.Hold = between(13*time.Second, 32*time.Second)
		case long && roll < 7:
			round.Hold = between(4*time.Second, 10*time.Second)
		}
		random.Shuffle(len(round.Faults), func(i, j int) { round.Faults[i], round.Faults[j] = round.Faults[j], round.Faults[i] })
		rounds, faults = append(rounds, round), faults-len(round.Faults)
	}
	if long {
		addAccidents(rand.New(rand.NewPCG(seed, math.MaxUint64)), cast, rounds)
	}
	return rounds
}

// addAccidents draws from a source of its own, so that a new accident leaves each seed its faults.
func addAccidents(random *rand.Rand, cast Cast, rounds []Round) {
	// A copy shows whether it is told apart only in a round that outlasts the wait for an agent.
	const givenUpAfter = 22 * time.Second
	for i := range rounds {
		round := &rounds[i]
		for j, fault := range round.Faults {
			if fault.Action == Kill && slices.Contains(cast.Agents, fault.Target) && random.IntN(2) == 0 {
				round.Faults[j].Action = Wipe
			}
		}
		switch roll := random.IntN(20); {
		case roll < 2, round.Hold > givenUpAfter && roll < 12:
			round.Accident = Clone
		case roll > 17:
			round.Accident = Retire
		case roll == 17:
			round.Accident = Restore
		}
	}
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }
