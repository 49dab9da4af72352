package haproxy

import (
	"bufio"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/internal/platform/handover"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const (
	receiveBuffer = 4 << 20
	// longestRecord holds four texts of [longestText] in base64, with room to spare.
	longestRecord = 32 << 10
	// lastRecordsTime is how long a closing receiver goes on reading the access log.
	lastRecordsTime = 100 * time.Millisecond
	acceptPause     = 100 * time.Millisecond
)

// logReceiver takes HAProxy's log, which has one datagram for each call. HAProxy never waits for it.
//
// Without an access log, the datagram is sent with the answer's header. With one it is sent at the call's end, which is
// too late for the outcome of a stream. So HAProxy then also puts an early record in a ring, which it forwards over TCP.
type logReceiver struct {
	outcomes *outcomeLog
	// onlyFailures is set if no outcomes are reported, and they serve only to find unreachable hosts.
	onlyFailures bool
	// access is nil if there is no access log.
	access *accessLog

	conn *net.UDPConn
	// early is nil unless there are early records.
	early net.Listener
	// token is a secret that begins each record, so that another local program cannot forge one.
	token string

	reading sync.WaitGroup
	// stop ends the reading of early records. It is nil before start.
	stop context.CancelFunc
}

var logLines = regexp.MustCompile(`(?m)^ *log (127\.0\.0\.1:\d+) .*\n *log-format "(\w+ )`)

// listen opens the sockets, or takes them over in a handover. It keeps the port and the token of an adopted HAProxy's
// configuration, so that the calls which are open there are still logged.
func (l *logReceiver) listen(ctx context.Context, adoptedConfig string) (err error) {
	var earlierAddr, earlierToken string
	if found := logLines.FindStringSubmatch(adoptedConfig); found != nil {
		earlierAddr, earlierToken = found[1], found[2]
	}
	generation := handover.From(ctx)
	conn, err := generation.ListenPacket("haproxy log", func() (net.PacketConn, error) { return listenUDP(ctx, earlierAddr) })
	if err != nil {
		return fmt.Errorf("listen for HAProxy's log: %w", err)
	}
	if l.conn, l.token = conn.(*net.UDPConn), earlierToken; conn.LocalAddr().String() != earlierAddr {
		l.token = rand.Text() + " "
	}
	// If this fails, a burst only drops more records.
	_ = l.conn.SetReadBuffer(receiveBuffer)
	if l.access != nil && !l.onlyFailures {
		if l.early, err = generation.ListenAs("haproxy outcomes", "127.0.0.1:0"); err != nil {
			return fmt.Errorf("listen for HAProxy's outcomes: %w", err)
		}
	}
	return nil
}

// listenUDP takes the earlier address, if there is one. The earlier agent may hold that port until it exits.
func listenUDP(ctx context.Context, earlierAddr string) (net.PacketConn, error) {
	if earlierAddr != "" {
		shared := net.ListenConfig{Control: func(_, _ string, socket syscall.RawConn) error { return sharePort(socket) }}
		if conn, err := shared.ListenPacket(ctx, "udp4", earlierAddr); err == nil {
			return conn, nil
		}
	}
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, err
	}
	// Set before the bind, this could give the port of another agent. If it fails, the next agent takes a new port.
	if socket, err := conn.SyscallConn(); err == nil {
		_ = sharePort(socket)
	}
	return conn, nil
}

// sharePort lets another process of the same user bind the socket's port.
func sharePort(socket syscall.RawConn) (refusal error) {
	err := socket.Control(func(fd uintptr) { refusal = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEPORT, 1) })
	return cmp.Or(err, refusal)
}

// templateVars returns what the frontend needs to send its records here.
func (l *logReceiver) templateVars() lbr.Options {
	format := l.token + recordFormat
	vars := lbr.Options{"log": l.conn.LocalAddr().String(), "logFormat": format, "longestRecord": longestRecord, "onlyFailures": l.onlyFailures}
	if l.access != nil {
		vars["accessLog"], vars["logFormat"], vars["longestText"] = true, format+" %[var(txn.counted)] "+entryFormat, longestText
	}
	if l.early != nil {
		vars["earlyLog"], vars["earlyFormat"], vars["earlyRing"] = l.early.Addr().String(), format, "ballast-outcomes"
	}
	return vars
}

// change is told of each change to the services.
func (l *logReceiver) change(changed renderedServices) {
	l.outcomes.change(changed)
	if l.access != nil {
		l.access.change(changed, time.Now())
	}
}

// start reads records until close.
func (l *logReceiver) start() {
	var ctx context.Context
	ctx, l.stop = context.WithCancel(context.Background())
	l.reading.Go(l.readDatagrams)
	if l.early != nil {
		l.reading.Go(func() { l.acceptRings(ctx) })
	}
}

func (l *logReceiver) close() {
	if l.early != nil {
		_ = l.early.Close()
	}
	if l.stop != nil {
		l.stop()
		deadline := time.Now()
		if l.access != nil {
			deadline = deadline.Add(lastRecordsTime)
		}
		_ = l.conn.SetReadDeadline(deadline)
		l.reading.Wait()
	}
	if l.conn != nil {
		_ = l.conn.Close()
	}
}

func (l *logReceiver) readDatagrams() {
	datagram := make([]byte, longestRecord)
	for {
		n, err := l.conn.Read(datagram)
		if errors.Is(err, net.ErrClosed) || errors.Is(err, os.ErrDeadlineExceeded) {
			return
		}
		l.take(string(datagram[:n]))
	}
}

func (l *logReceiver) acceptRings(ctx context.Context) {
	for {
		if conn, err := l.early.Accept(); err == nil {
			l.reading.Go(func() { l.readRing(ctx, conn) })
		} else if backoff.Sleep(ctx, acceptPause) != nil {
			return
		}
	}
}

// readRing reads the lines of HAProxy's debug converter, which puts each record in angle brackets.
func (l *logReceiver) readRing(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		_, line, _ := strings.Cut(lines.Text(), "<")
		l.take(strings.TrimSuffix(line, ">"))
	}
}

func (l *logReceiver) take(line string) {
	line, ours := strings.CutPrefix(line, l.token)
	if !ours {
		return
	}
	r, rest, ok := parseRecord(line)
	if !ok {
		return
	}
	countedEarly := len(rest) > 0 && rest[0] == "1"
	if r.endpoint.IsValid() && !countedEarly {
		l.outcomes.count(r)
	}
	if l.access != nil && len(rest) > 0 {
		l.access.write(r, rest[1:])
	}
}
