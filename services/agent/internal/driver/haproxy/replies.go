package haproxy

import (
	"encoding/csv"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// processes is the reply to `show proc`.
type processes struct {
	version version
	// reloads counts attempts, and failed says that the last one failed.
	reloads int
	failed  bool
	// current accepts new connections. The old workers, newest first, only finish their open calls.
	current int
	old     []int
	// presumed is set if the master calls every worker old, as it does from 3.1 on after a failed reload. current is
	// then the newest of them.
	presumed bool
}

// version is a release series of HAProxy.
type version struct{ major, minor int }

func (v version) atLeast(other version) bool {
	return v.major > other.major || v.major == other.major && v.minor >= other.minor
}

// The master lists its processes in one buffer of 16 KiB. If they do not fit, some versions silently omit the rest,
// and 2.6 gives no answer.
const (
	// listableOldWorkers is a number that always fits.
	listableOldWorkers = 170
	// maxOldWorkers leaves a margin for the reloads that cannot be refused: a start, a repair and a rollback.
	maxOldWorkers = 150
)

// parseProcesses reads the reply to `show proc`.
func parseProcesses(reply string) (processes, error) {
	var p processes
	var section string
	// ages holds how many reloads each old worker has seen. Versions differ in the order of the list.
	ages := map[int]int{}
	for line := range strings.Lines(reply) {
		fields := strings.Fields(line)
		if len(fields) < 2 {
			continue
		}
		pid, _ := count(fields[0])
		switch {
		case fields[0] == "#":
			section = fields[1]
		case pid == 0:
		case fields[1] == "master":
			var failures int
			if _, err := fmt.Sscanf(strings.Join(fields[2:], " "), "%d [failed: %d]", &p.reloads, &failures); err != nil {
				return processes{}, fmt.Errorf("HAProxy 2.6 or later is needed, and its master says %q", strings.Join(fields, " "))
			}
			p.failed = failures > 0
			// A vendor's build may have any text here, and then counts as an old version.
			_, _ = fmt.Sscanf(fields[len(fields)-1], "%d.%d", &p.version.major, &p.version.minor)
		case fields[1] == "worker" && section == "old":
			ages[pid], _ = count(fields[min(2, len(fields)-1)])
			p.old = append(p.old, pid)
		case fields[1] == "worker":
			p.current = pid
		}
	}
	slices.SortStableFunc(p.old, func(a, b int) int { return ages[a] - ages[b] })
	if p.current == 0 && len(p.old) > 0 {
		// The master does not count a failure that it found itself, before it started a worker.
		p.current, p.old, p.presumed, p.failed = p.old[0], p.old[1:], true, true
	}
	if p.current == 0 {
		return processes{}, fmt.Errorf("no worker is listed, so this may not be HAProxy's master socket: it says %.200q", reply)
	}
	return p, nil
}

// info is the part of `show info` that shows whether a worker is stopping.
type info struct {
	stopping bool
	// connections counts client connections, whether or not they have sent a call.
	connections int
}

func parseInfo(reply string) (info, error) {
	values := map[string]string{}
	for line := range strings.Lines(reply) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ": ")
		values[name] = value
	}
	connections, ok := count(values["CurrConns"])
	if !ok {
		return info{}, unexpected("show info", reply)
	}
	return info{stopping: values["Stopping"] == "1", connections: connections}, nil
}

// serverID names a server within one worker.
type serverID struct{ backend, name string }

func (id serverID) String() string { return id.backend + "/" + id.name }

type serverSet map[serverID]bool

// calls is a worker's open calls.
type calls struct {
	// servers counts the calls of each server that has any.
	servers map[serverID]int
	// connecting holds each backend with a call that has not reached a server, and so may yet go to any.
	connecting map[string]bool
	// connections counts the client connections whose call has been given a server.
	connections int
	// unrouted is set if a call on the shipped frontend has no server yet.
	unrouted bool
}

// parseCalls reads the reply to `show sess`, which lists at least the asking session itself.
func parseCalls(reply string) (calls, error) {
	if !strings.HasPrefix(reply, "0x") {
		return calls{}, unexpected("show sess", reply)
	}
	// The states of a call's server side from "established" on.
	reached := []string{"8", "9", "10"}
	open, clients := calls{servers: map[serverID]int{}, connecting: map[string]bool{}}, map[[2]string]bool{}
	for line := range strings.Lines(reply) {
		id := serverID{backend: attribute(line, " be="), name: attribute(line, " srv=")}
		if id.name == "" || id.name == "<none>" {
			open.unrouted = open.unrouted || attribute(line, " fe=") == "ballast"
			continue
		}
		open.servers[id]++
		if state, _, _ := strings.Cut(attribute(line, " scb=["), ","); !slices.Contains(reached, state) {
			open.connecting[id.backend] = true
		}
		// HTTP/2 has many calls on one connection.
		clients[[2]string{attribute(line, " src="), attribute(line, " fe=")}] = true
	}
	open.connections = len(clients)
	return open, nil
}

func attribute(line, label string) string {
	_, rest, _ := strings.Cut(line, label)
	value, _, _ := strings.Cut(strings.TrimSuffix(rest, "\n"), " ")
	return value
}

// count reads a number that is not negative, and gives 0 for anything else. A log record may put a plus before it.
func count(field string) (n int, ok bool) {
	parsed, err := strconv.ParseInt(field, 10, 32)
	if err != nil || parsed < 0 {
		return 0, false
	}
	return int(parsed), true
}

// server is a server as a worker has it.
type server struct {
	// endpoint is not valid if the server has no IP address.
	endpoint netip.AddrPort
	weight   int
	enabled  bool
}

// serverTable is a worker's servers, by backend and then by name.
type serverTable map[string]map[string]server

// parseServers reads the reply to `show servers state`, whose first line is the version of its format.
func parseServers(reply string) (serverTable, error) {
	const (
		backendColumn = 1
		nameColumn    = 3
		ipColumn      = 4
		adminColumn   = 6
		weightColumn  = 7
		portColumn    = 18

		// maintenance is the bits of the admin state that are set by a command, a tracked server or DNS.
		maintenance = 0x01 | 0x02 | 0x20
	)
	rows, ok := strings.CutPrefix(reply, "1\n")
	if !ok {
		return nil, unexpected("show servers state", reply)
	}
	table := serverTable{}
	for row := range strings.Lines(rows) {
		columns := strings.Fields(row)
		if len(columns) <= portColumn || columns[0] == "#" {
			continue
		}
		admin, _ := count(columns[adminColumn])
		weight, _ := count(columns[weightColumn])
		s := server{endpoint: endpointOf(columns[ipColumn], columns[portColumn]), weight: weight, enabled: admin&maintenance == 0}
		backend := columns[backendColumn]
		if table[backend] == nil {
			table[backend] = map[string]server{}
		}
		table[backend][columns[nameColumn]] = s
	}
	return table, nil
}

// sockets is a worker's connections.
type sockets struct {
	// servers holds the servers that have one.
	servers serverSet
	// buffered is set if one holds HTTP that is yet to be parsed or sent.
	buffered bool
}

// filledBuffer matches the buffers of HTTP/1, and those of HTTP/2, whose output is a ring with a head and a tail.
var filledBuffer = regexp.MustCompile(`\.[iod]buf=[1-9]|,[ht]=\[[1-9]`)

// parseSockets reads the reply to `show fd`.
func parseSockets(reply string) (sockets, error) {
	if !strings.Contains(reply, " : st=") {
		return sockets{}, unexpected("show fd", reply)
	}
	open := sockets{servers: serverSet{}, buffered: filledBuffer.MatchString(reply)}
	for line := range strings.Lines(reply) {
		if backend, name, found := strings.Cut(attribute(line, " sv="), "/"); found {
			open.servers[serverID{backend, name}] = true
		}
	}
	return open, nil
}

// endpointOf returns the zero value for what is no IP address and port.
func endpointOf(ip, port string) netip.AddrPort {
	endpoint, _ := netip.ParseAddrPort(net.JoinHostPort(ip, port))
	return endpoint
}

// serverStats has the counters of each server of a backend.
type serverStats map[netip.AddrPort]counters

type counters struct {
	// retries are the tries that failed to connect and were followed by another.
	retries int
	// errors are the calls whose answer broke off or never came, and the streams that a sound node ended before its client.
	errors int
	// unanswered is at most the count of tries that have ended with no answer.
	unanswered int
}

// parseStats reads the reply to `show stat`, whose first line names its columns.
func parseStats(reply string) (serverStats, error) {
	rows, err := csv.NewReader(strings.NewReader(reply)).ReadAll()
	if err != nil || len(rows) == 0 || !slices.Contains(rows[0], "addr") {
		return nil, unexpected("show stat", reply)
	}
	stats := serverStats{}
	for _, row := range rows[1:] {
		sum := func(columns ...string) (total int) {
			for i, name := range rows[0] {
				// A busy server's counters outgrow 32 bits.
				if n, err := strconv.ParseUint(row[i], 10, 48); err == nil && slices.Contains(columns, name) {
					total += int(n)
				}
			}
			return total
		}
		endpoint, _ := netip.ParseAddrPort(row[slices.Index(rows[0], "addr")])
		stats[endpoint] = counters{
			retries: sum("wretr", "wredis"), errors: sum("eresp"),
			unanswered: max(sum("stot")-sum("scur", "hrsp_2xx", "hrsp_3xx", "hrsp_4xx", "hrsp_5xx", "hrsp_other"), 0),
		}
	}
	return stats, nil
}

func unexpected(command, reply string) error {
	return fmt.Errorf("HAProxy answered `%s` with %.200q", command, strings.TrimSpace(reply))
}

// alerts returns the lines of HAProxy's output that say why it failed.
func alerts(output string) string {
	var lines []string
	for line := range strings.Lines(output) {
		if start := strings.Index(line, "[ALERT]"); start >= 0 {
			lines = append(lines, strings.Join(strings.Fields(line[start:]), " "))
		}
	}
	return strings.Join(lines, "\n")
}

// workDirRemoved reports whether the master failed because its working folder was removed. HAProxy has no error
// code for that. Only the start of the first alert is matched, because the rest may quote a service's own text.
func workDirRemoved(failure string) bool {
	_, place, _ := strings.Cut(failure, "parsing [")
	_, reason, _ := strings.Cut(place, "]")
	return strings.HasPrefix(reason, ": failed to apply default-path: Impossible to retrieve startup directory")
}
