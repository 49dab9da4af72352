package haproxy

import (
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

const (
	// recordFormat is the backend, the last server tried, the status, the time to the answer's header and in all, how
	// the call ended, the count of retries, the two parts of the time to connect, and the gRPC status.
	recordFormat = "%b %si %sp %ST %Tr %Ta %ts %rc %Tw %Tc %[var(txn.grpc,-)]"
	recordFields = 11
)

// record is a call's last try.
type record struct {
	backend string
	// endpoint is not valid if the call was given no server.
	endpoint netip.AddrPort
	try      weights.Attempt
	retried  bool
	answered bool
	// connecting is how long all of the call's tries waited for a connection. It is zero if that is not known.
	connecting time.Duration

	status int
	// grpcStatus is nil unless the answer's header had one.
	grpcStatus *int
	// state is HAProxy's termination state. Its first letter says which side ended the call, in lower case for a
	// timeout. Its second says in which phase.
	state string
	// duration runs until the record was made.
	duration time.Duration
}

// parseRecord reads a line that begins in [recordFormat], and returns its other fields too.
func parseRecord(line string) (r record, rest []string, ok bool) {
	fields := strings.Fields(line)
	if len(fields) < recordFields {
		return record{}, nil, false
	}
	r = record{
		backend: fields[0], endpoint: endpointOf(fields[1], fields[2]),
		duration: milliseconds(fields[5]), state: fields[6], retried: fields[7] != "0",
	}
	r.status, _ = count(fields[3])
	if code, ok := count(fields[10]); ok {
		r.grpcStatus = &code
	}
	toHeader := milliseconds(fields[4])
	if r.answered = toHeader >= 0; r.answered {
		r.connecting = max(milliseconds(fields[8]), 0) + max(milliseconds(fields[9]), 0)
	} else if strings.HasSuffix(r.state, "C") {
		r.connecting = r.duration
	}
	r.try = r.judge(toHeader)
	return r, fields[recordFields:], true
}

func (r record) judge(toHeader time.Duration) weights.Attempt {
	switch {
	case r.grpcStatus != nil && r.answered && r.status == http.StatusOK:
		return weights.Attempt{Outcome: health.OutcomeOfGRPC(*r.grpcStatus), Latency: toHeader}
	case r.answered && r.state != "PH":
		return weights.Attempt{Outcome: health.OutcomeOf(r.status), Latency: toHeader}
	case r.state[0] == 's':
		return weights.Attempt{Outcome: health.Timeout, Latency: r.duration}
	case r.state[0] == 'S', r.state == "PH":
		return weights.Attempt{Outcome: health.Failure, Latency: r.duration}
	case r.state == "CH", r.state == "CC":
		return weights.Attempt{Outcome: health.Abandoned, Latency: r.duration}
	default:
		return weights.Attempt{Outcome: health.Ignored}
	}
}

// milliseconds reads a timer, which is negative if the call never got that far.
func milliseconds(field string) time.Duration {
	// A stream can last longer than 32 bits of milliseconds.
	n, err := strconv.ParseInt(field, 10, 40)
	if err != nil || n < 0 {
		return -1
	}
	return time.Duration(n) * time.Millisecond
}
