package haproxy

import (
	"fmt"
	"slices"
	"strings"
)

// transition is a change to the servers of one backend.
type transition struct {
	backend  string
	from, to map[string]serverLine
	// restartsTurns is set if the new split must hold from the next call. It is only for round robin with no backups.
	restartsTurns bool
}

// transitions returns the changes between two layouts that have the same static part.
func transitions(from, to layout) (all []transition) {
	for backend, servers := range to.backends {
		all = append(all, transition{backend: backend, from: from.backends[backend], to: servers})
	}
	return all
}

// plan returns the runtime commands for one step of a transition, given the backend's present servers. It returns
// none once the step has taken effect.
type plan func(t transition, have map[string]server) []string

// addMissing adds servers, which take no calls until they are enabled.
func addMissing(t transition, have map[string]server) (commands []string) {
	for name, line := range t.to {
		// If this name has another endpoint, HAProxy refuses the add, and the driver then reloads.
		if have[name].endpoint == line.endpoint {
			continue
		}
		id, options := serverID{t.backend, name}, line.options
		if line.weight != noWeight {
			options += fmt.Sprint(" weight ", line.weight)
		}
		commands = append(commands, fmt.Sprintf("add server %s %s %s", id, line.endpoint, options))
		// Unlike in a file, checks do not start by themselves.
		words := strings.Fields(options)
		if slices.Contains(words, "check") {
			commands = append(commands, "enable health "+id.String())
		}
		if slices.Contains(words, "agent-check") {
			commands = append(commands, "enable agent "+id.String())
		}
	}
	return commands
}

// setWeights skips missing servers. Some are missing while a change waits for a reload.
//
// It raises weights before it lowers any. While their sum is low, round robin can put a server off to its next round,
// which may be thousands of calls away.
func setWeights(t transition, have map[string]server) []string {
	var raises, cuts []string
	for name, line := range t.to {
		switch s := have[name]; {
		case s.endpoint != line.endpoint || line.weight == noWeight:
		case line.weight > s.weight:
			raises = append(raises, t.setWeight(name, line.weight))
		case line.weight < s.weight:
			cuts = append(cuts, t.setWeight(name, line.weight))
		}
	}
	return append(raises, cuts...)
}

func (t transition) setWeight(name string, weight int) string {
	return fmt.Sprintf("set weight %s %d", serverID{t.backend, name}, weight)
}

// restartTurns returns the commands that give each server a new place in the round, as a weight of zero does. A server
// otherwise keeps a place that the old weights gave it, and the next hundreds of calls can miss the new split.
func restartTurns(t transition) (commands []string) {
	if !t.restartsTurns || len(t.to) < 2 {
		return nil
	}
	for name, line := range t.to {
		commands = append(commands, t.setWeight(name, 0)+"; "+t.setWeight(name, line.weight))
	}
	return commands
}

// enableWanted enables the servers that were just added, or were still draining.
func enableWanted(t transition, have map[string]server) (commands []string) {
	for name := range t.to {
		if !have[name].enabled {
			commands = append(commands, enableCommand(serverID{t.backend, name}))
		}
	}
	return commands
}

// disableRemoved stops new calls to removed servers. Their open calls continue.
func disableRemoved(t transition, have map[string]server) (commands []string) {
	for name := range t.from {
		if _, kept := t.to[name]; !kept && have[name].enabled {
			commands = append(commands, disableCommand(serverID{t.backend, name}))
		}
	}
	return commands
}

func enableCommand(id serverID) string  { return "enable server " + id.String() }
func disableCommand(id serverID) string { return "disable server " + id.String() }
