package events

import (
	"strconv"
	"strings"
)

// Subjects that take no id.
const (
	// SubmitSubject takes a request, as a [Submit] event or as bare JSON.
	SubmitSubject = "ballast.requests.submit"
	// RejectedSubject carries a [Rejection] for each submission that was not taken.
	RejectedSubject = "ballast.requests.rejected"
)

// Prefixes of the subjects that end in ids. Add ">" to subscribe to all of a kind.
const (
	StatusPrefix   = "ballast.requests.status."
	CommandsPrefix = "ballast.commands."
	ReportsPrefix  = "ballast.reports."
)

// StatusSubject carries a [Status] for each state change of a service's requests.
func StatusSubject(serviceID string) string {
	return StatusPrefix + Token(serviceID)
}

// CommandSubject carries each [Command] for one service to the agents of a group.
func CommandSubject(group, serviceID string) string {
	return CommandsPrefix + Token(group) + "." + Token(serviceID)
}

// ProbeSubject carries each [Probe] for one request to the agents of a group.
// Agents of the first release do not read it, since it has one token more than a [CommandSubject].
func ProbeSubject(group string, request uint64) string {
	return CommandsPrefix + Token(group) + ".probe." + strconv.FormatUint(request, 10)
}

// ReportSubject carries each [Report] of one agent.
func ReportSubject(agent AgentKey) string {
	return ReportsPrefix + Token(agent.Group) + "." + Token(agent.Instance)
}

// FilesSubject takes each [FilesQuery] for a group.
func FilesSubject(group string) string { return "ballast.files." + Token(group) }

// Token turns an id into one token of a subject or a key. Letters, digits, '-'
// and '_' stand as they are; any other byte becomes '=' and two hex digits.
// The empty id is a lone '='.
func Token(id string) string {
	const hex = "0123456789ABCDEF"
	if id == "" {
		return "="
	}
	var token strings.Builder
	token.Grow(len(id))
	for i := range len(id) {
		switch c := id[i]; {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', '0' <= c && c <= '9', c == '-', c == '_':
			token.WriteByte(c)
		default:
			token.Write([]byte{'=', hex[c>>4], hex[c&0xF]})
		}
	}
	return token.String()
}
