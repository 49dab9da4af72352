package nginx

import (
	"regexp"
	"strconv"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

// These stand for the gRPC status of an answer that has none.
const (
	// noMessage is for an answer in gRPC that had only its header, and noStatus for any other.
	noMessage = "no-message"
	noStatus  = "no-status"
)

// judgeGRPC lets the way in which a call in HTTP/2 ended decide a try that HTTP would count as a success.
// A stream that had a message stays one, since leaving, or a time with no news, is how a sound stream often ends.
func (t *loggedTry) judgeGRPC(end, totalTime string) {
	if t.Outcome != health.Success {
		return
	}
	t.mayBeBroken = end == noMessage || end == noStatus
	if code, err := strconv.Atoi(end); err == nil {
		t.Outcome = health.OutcomeOfGRPC(code)
	} else if end == noMessage {
		t.Outcome = health.Abandoned
	}
	if t.Outcome == health.Abandoned {
		t.Latency, _ = parseSeconds(totalTime)
	}
}

// breaks counts, by endpoint, the answers that a node has broken off, and whose own lines are yet to be read.
//
// No variable tells a node that died from one that had no news for the read timeout. nginx's error message does, so an h2c
// location writes those to the outcome log too. They are not buffered, and so come before the call's line.
type breaks map[string]int

// take reports whether a node has broken off an answer, and forgets that one.
func (b breaks) take(endpoint string) bool {
	if b[endpoint] == 0 {
		return false
	}
	b[endpoint]--
	return true
}

// isErrorLine reports whether a line begins with a date, as no name of an upstream block does.
func isErrorLine(line string) bool {
	return len(line) > 8 && line[0] == '2' && line[4] == '/' && line[7] == '/'
}

// breakMessage matches an error after the answer's header. A client's own text can begin only after "client:".
var breakMessage = regexp.MustCompile(`^\S+ \S+ \[error\] \S+ \S+ (?:upstream (?:prematurely|rejected|sent)|recv\(\) failed)` +
	`[^,]* while (?:reading upstream|sending to client), client: .*? HTTP/\d\.\d", upstream: "grpc://([^"]+)"`)

// brokenBy returns the endpoint that broke off an answer, if a line of the error log says so.
func brokenBy(line string) (endpoint string) {
	if match := breakMessage.FindStringSubmatch(line); match != nil {
		return match[1]
	}
	return ""
}
