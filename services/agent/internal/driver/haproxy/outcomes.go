package haproxy

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

const (
	// recordFormat is the backend, the last server tried, the status, the time to the
	// answer's header and in all, how the call ended, and the count of retries.
	recordFormat = "%b %si %sp %ST %Tr %Ta %ts %rc"

	receiveBuffer   = 4 << 20
	retriesInterval = 100 * time.Millisecond
	// longConnect is when the kernel first repeats an attempt to connect.
	longConnect = time.Second
)

// outcomeLog turns HAProxy's log, which has one datagram for each call, into outcomes.
//
// A record names only the last server that its call tried. Earlier tries come from the servers' retry counters,
// which are read only for a backend that had a retry.
type outcomeLog struct {
	master      master
	tracker     *weights.Tracker
	unreachable *unreachableHosts
	// onlyFailures is set if no outcomes are reported, and the log serves only to find unreachable hosts.
	onlyFailures bool
	conn         *net.UDPConn
	// token is a secret that begins each record, so that another local program cannot forge one.
	token string

	mu sync.Mutex
	// backends is by name, and entries gives those names by service id.
	backends map[string]*loggedBackend
	entries  map[string]string
	retried  map[string]*loggedBackend
}

type loggedBackend struct {
	service *renderedService
	// counted is the last reading of the counters of the worker with this process id.
	counted retries
	pid     int
	// waited is set if a call since that reading has waited long on a try that failed.
	waited bool
}

func newOutcomeLog(master master, tracker *weights.Tracker, unreachable *unreachableHosts) *outcomeLog {
	return &outcomeLog{
		master: master, tracker: tracker, unreachable: unreachable, token: rand.Text() + " ",
		backends: map[string]*loggedBackend{}, entries: map[string]string{}, retried: map[string]*loggedBackend{},
	}
}

func (o *outcomeLog) listen() (err error) {
	if o.conn, err = net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}); err != nil {
		return fmt.Errorf("listen for HAProxy's log: %w", err)
	}
	// If this fails, a burst only drops more records.
	_ = o.conn.SetReadBuffer(receiveBuffer)
	return nil
}

func (o *outcomeLog) addr() string   { return o.conn.LocalAddr().String() }
func (o *outcomeLog) format() string { return o.token + recordFormat }

func (o *outcomeLog) close() {
	if o.conn != nil {
		_ = o.conn.Close()
	}
}

// change updates which service each backend belongs to.
func (o *outcomeLog) change(changed renderedServices) {
	o.mu.Lock()
	defer o.mu.Unlock()
	earlier := map[string]*loggedBackend{}
	for id := range changed {
		earlier[o.entries[id]] = o.backends[o.entries[id]]
		delete(o.backends, o.entries[id])
		delete(o.entries, id)
	}
	for id, s := range changed {
		if s == nil || s.layout.entry == "" {
			continue
		}
		b := earlier[s.layout.entry]
		if b == nil {
			b = &loggedBackend{}
		}
		b.service, o.backends[s.layout.entry], o.entries[id] = s, b, s.layout.entry
	}
}

// receive counts calls until ctx ends.
func (o *outcomeLog) receive(ctx context.Context) {
	context.AfterFunc(ctx, o.close)
	datagram := make([]byte, 2048)
	for {
		n, err := o.conn.Read(datagram)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if line, ours := strings.CutPrefix(string(datagram[:n]), o.token); ours {
			if r, ok := parseRecord(line); ok {
				o.count(r)
			}
		}
	}
}

func (o *outcomeLog) count(r record) {
	o.mu.Lock()
	defer o.mu.Unlock()
	b := o.backends[r.backend]
	if b == nil {
		return
	}
	r.try.Address = b.service.nodeAt[r.endpoint]
	o.tracker.Count(b.service.ID(), r.try)
	// A user's templates have their own checks, and no timeout that the driver knows.
	timeout := b.service.Timeouts.Connect
	waited := timeout > 0 && r.connecting >= min(timeout/2, longConnect)
	switch host := (serviceEndpoint{b.service.ID(), r.endpoint}); {
	case r.answered:
		o.unreachable.unmark(host)
	case waited && !r.retried:
		o.unreachable.mark(host, time.Now())
	}
	if r.retried {
		o.retried[r.backend], b.waited = b, b.waited || waited
	}
}

// countRetries counts the tries that records leave out, until ctx ends. If HAProxy
// does not answer, they are counted after the backend's next retry.
func (o *outcomeLog) countRetries(ctx context.Context) {
	for ; ctx.Err() == nil; sleep(ctx, retriesInterval, nil) {
		o.mu.Lock()
		due := o.retried
		o.retried = map[string]*loggedBackend{}
		o.mu.Unlock()
		if len(due) == 0 {
			continue
		}
		running, err := o.master.processes(ctx)
		if err != nil {
			continue
		}
		for name, b := range due {
			if counters, err := o.master.retries(ctx, running.current, name); err == nil {
				o.addRetries(b, running.current, counters)
			}
		}
	}
}

func (o *outcomeLog) addRetries(b *loggedBackend, pid int, counters retries) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for endpoint, tries := range counters {
		// A new worker starts from zero, as does a server that was deleted and came back.
		if b.pid == pid && tries >= b.counted[endpoint] {
			tries -= b.counted[endpoint]
		}
		if tries > 0 && b.waited {
			o.unreachable.mark(serviceEndpoint{b.service.ID(), endpoint}, time.Now())
		}
		for range tries {
			o.tracker.Count(b.service.ID(), weights.Attempt{Address: b.service.nodeAt[endpoint], Outcome: health.Failure, Extra: true})
		}
	}
	b.counted, b.pid, b.waited = counters, pid, false
}

// record is a call's last try.
type record struct {
	backend  string
	endpoint netip.AddrPort
	try      weights.Attempt
	retried  bool
	answered bool
	// connecting is how long all of the call's tries waited for a connection. It is zero if that is not known.
	connecting time.Duration
}

// parseRecord reads a line in [recordFormat]. It skips a call that was assigned no server.
func parseRecord(line string) (r record, ok bool) {
	fields := strings.Fields(line)
	if len(fields) != 8 {
		return record{}, false
	}
	r = record{backend: fields[0], endpoint: endpointOf(fields[1], fields[2]), retried: fields[7] != "0"}
	status, _ := count(fields[3])
	toHeader, total, state := milliseconds(fields[4]), milliseconds(fields[5]), fields[6]

	// The termination state's first letter says which side ended the call, in lower case for a timeout. Its second
	// says in which phase.
	switch {
	case toHeader >= 0 && state != "PH":
		r.try = weights.Attempt{Outcome: health.OutcomeOf(status), Latency: toHeader}
	case state[0] == 's':
		r.try = weights.Attempt{Outcome: health.Timeout, Latency: total}
	case state[0] == 'S', state == "PH":
		r.try = weights.Attempt{Outcome: health.Failure, Latency: total}
	case state == "CH", state == "CC":
		r.try = weights.Attempt{Outcome: health.Abandoned, Latency: total}
	default:
		r.try = weights.Attempt{Outcome: health.Ignored}
	}
	if r.answered = toHeader >= 0; r.answered {
		r.connecting = total - toHeader
	} else if strings.HasSuffix(state, "C") {
		r.connecting = total
	}
	return r, r.endpoint.IsValid()
}

// milliseconds reads a timer, which is negative if the call never got that far.
func milliseconds(field string) time.Duration {
	n, ok := count(field)
	if !ok {
		return -1
	}
	return time.Duration(n) * time.Millisecond
}
