package haproxy

import (
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const (
	noWeight  = -1
	maxWeight = 256
	// maxRuntimeServers bounds how many servers a runtime change adds to or removes from one backend. Each server
	// takes HAProxy longer than the last, so above this number a reload is faster.
	maxRuntimeServers = 1000
)

// layout is a service's configuration, split into the servers, which the runtime API can change, and the static
// part, which needs a reload. It is parsed from the text, so it works for a user's templates too.
type layout struct {
	// backends holds the servers by backend and then by name.
	backends map[string]map[string]serverLine
	// static is every other directive.
	static string
	// entry is the first backend, where the service's routes lead.
	entry string
	binds []string
	// addable is set if no default-server line can apply. A server that is added at run time would not inherit it.
	addable bool
}

// serverLine is a server as the files have it.
type serverLine struct {
	endpoint netip.AddrPort
	weight   int
	// options is the rest of the line.
	options string
}

var (
	// plainWord matches a word that means the same in a file and in a runtime command.
	plainWord = regexp.MustCompile(`^[\w.:,/\[\]-]+$`)
	sections  = []string{
		"global", "defaults", "frontend", "backend", "listen", "peers", "resolvers", "ring", "cache",
		"userlist", "mailers", "program", "http-errors", "log-forward", "fcgi-app", "crt-store",
	}
)

// readLayout reads configuration. knownDefaults says that the defaults before it have no default-server line.
func readLayout(text string, knownDefaults bool) layout {
	l := layout{backends: map[string]map[string]serverLine{}}
	var (
		static                  strings.Builder
		backend                 string
		conditions              int
		hasDefaults, hasServers bool
		inherits                bool
	)
	for line := range strings.Lines(text) {
		words := directive(line)
		if len(words) == 0 {
			continue
		}
		switch keyword := words[0]; {
		case keyword == "server" && backend != "" && conditions == 0:
			hasServers = true
			if l.addServer(backend, words[1:]) {
				continue
			}
		case keyword == "bind" && len(words) > 1 && conditions == 0:
			l.binds = append(l.binds, strings.Split(words[1], ",")...)
		case keyword == "default-server":
			inherits = true
		case keyword == ".if":
			conditions++
		case keyword == ".endif":
			conditions--
		case slices.Contains(sections, keyword):
			hasDefaults = hasDefaults || keyword == "defaults" && !hasServers
			inherits = inherits || slices.Contains(words, "from")
			backend = l.addSection(words, conditions == 0)
		}
		static.WriteString(strings.Join(words, " ") + "\n")
	}
	l.static, l.addable = static.String(), (knownDefaults || hasDefaults) && !inherits
	return l
}

// directive returns a line's words without its comment. A line with quotes gives its first two words and then the
// whole line.
func directive(line string) []string {
	code, _, _ := strings.Cut(line, "#")
	words := strings.Fields(code)
	if strings.ContainsAny(code, `"'\`) {
		return append(words[:min(2, len(words))], strings.TrimSpace(line))
	}
	return words
}

// addSection returns the section's name if it is a backend that HAProxy is sure to have under that name.
func (l *layout) addSection(words []string, certain bool) (backend string) {
	if !certain || words[0] != "backend" && words[0] != "listen" || len(words) < 2 || !plainWord.MatchString(words[1]) {
		return ""
	}
	backend = words[1]
	if l.entry == "" {
		l.entry = backend
	}
	if l.backends[backend] == nil {
		l.backends[backend] = map[string]serverLine{}
	}
	return backend
}

// addServer adds the server with these words after "server". It returns false if the runtime API cannot reproduce
// them.
func (l *layout) addServer(backend string, words []string) bool {
	unusual := func(word string) bool { return !plainWord.MatchString(word) || word == "disabled" || word == "track" }
	if len(words) < 2 || slices.ContainsFunc(words, unusual) {
		return false
	}
	endpoint, err := netip.ParseAddrPort(words[1])
	if _, repeated := l.backends[backend][words[0]]; repeated || err != nil {
		return false
	}
	weight, options := noWeight, words[2:]
	if i := slices.Index(options, "weight"); i >= 0 && i+1 < len(options) {
		if weight, err = strconv.Atoi(options[i+1]); err != nil || weight < 0 || weight > maxWeight {
			return false
		}
		options = slices.Concat(options[:i], options[i+2:])
	}
	if slices.Contains(options, "weight") {
		return false
	}
	l.backends[backend][words[0]] = serverLine{endpoint, weight, strings.Join(options, " ")}
	return true
}

// canBecome reports whether the runtime API can turn this layout into the next within [maxRuntimeServers].
func (l layout) canBecome(next layout) bool {
	if l.static != next.static {
		return false
	}
	for backend, servers := range next.backends {
		kept := 0
		for name, line := range servers {
			old, exists := l.backends[backend][name]
			if exists && !old.equalButWeights(line) || !exists && !next.addable {
				return false
			} else if exists {
				kept++
			}
		}
		if max(len(servers), len(l.backends[backend]))-kept > maxRuntimeServers {
			return false
		}
	}
	return true
}

// equalButWeights reports whether nothing but the weights differs.
func (l layout) equalButWeights(other layout) bool {
	return l.static == other.static && maps.EqualFunc(l.backends, other.backends, func(a, b map[string]serverLine) bool {
		return maps.EqualFunc(a, b, serverLine.equalButWeights)
	})
}

func (s serverLine) equalButWeights(other serverLine) bool {
	return s.endpoint == other.endpoint && s.options == other.options && (s.weight == noWeight) == (other.weight == noWeight)
}
