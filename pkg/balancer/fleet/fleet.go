// Package fleet connects a [balancer.Balancer] to Ballast.
//
// The balancer gets its nodes and their static weights from Ballast, reports
// how its calls end, and follows the weights drawn from all clients' calls. So
// it avoids a sick node before it has called it.
//
// No call waits for NATS. Without NATS or health-stats the balancer keeps its
// last nodes and static weights, and judges the nodes by its own calls.
package fleet

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
	"github.com/ballast-lb/ballast/internal/platform/jsdomain"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/pkg/balancer"
)

// Member is one balancer's link to Ballast. It is safe for concurrent use.
type Member struct {
	conn      *nats.Conn
	serviceID string
	balancer  *picker.Balancer
	// source is the member's name in its reports.
	source  string
	watcher *watcher

	// linked ends when the member leaves or its connection is closed, and has that as its cause.
	linked  context.Context
	unlink  context.CancelCauseFunc
	running sync.WaitGroup
}

// Join has Ballast steer b, the balancer of the given service, until [Member.Leave].
// It does not wait: until Ballast has named the nodes, b keeps those that it has.
// A balancer must not be joined twice at once.
//
// Any number of members may share conn. Give it nats.MaxReconnects(-1), or it
// gives up in a long outage.
func Join(conn *nats.Conn, serviceID string, b *balancer.Balancer) (*Member, error) {
	return JoinDomain(conn, "", serviceID, b)
}

// JoinDomain is [Join] for a connection to a leaf node. The domain is the JetStream
// domain that holds Ballast's store, as in BALLAST_NATS_DOMAIN.
func JoinDomain(conn *nats.Conn, domain, serviceID string, b *balancer.Balancer) (*Member, error) {
	if err := jsdomain.Check(domain); err != nil {
		return nil, fmt.Errorf("fleet: %w", err)
	}
	// An overlong subject would close the caller's connection for good.
	if serviceID == "" || len(serviceID) > limit.IDBytes {
		return nil, fmt.Errorf("fleet: a service id has 1 to %d bytes, not %d", limit.IDBytes, len(serviceID))
	}
	engine := picker.Open(b)
	w, err := watch(conn, domain, serviceID, engine)
	if err != nil {
		return nil, fmt.Errorf("fleet: subscribe to the weights of %q: %w", serviceID, err)
	}
	m := &Member{conn: conn, serviceID: serviceID, balancer: engine, source: "/ballast/client/" + rand.Text(), watcher: w}
	m.linked, m.unlink = context.WithCancelCause(context.Background())
	// Calls from before now would pass for one period's.
	engine.Summarize()
	m.running.Go(m.run)
	return m, nil
}

// Wait returns nil once Ballast has given the balancer a node. It fails if the
// member leaves or the connection is closed before that. It also fails if ctx
// ends, and then the member goes on trying.
func (m *Member) Wait(ctx context.Context) error {
	var err error
	select {
	case <-m.watcher.informed:
	case <-m.linked.Done():
		err = context.Cause(m.linked)
	case <-ctx.Done():
		err = ctx.Err()
	}
	select {
	case <-m.watcher.informed:
		return nil
	default:
		return fmt.Errorf("fleet: no nodes for %q, as %s: %w", m.serviceID, m.obstacle(), err)
	}
}

func (m *Member) obstacle() string {
	switch err := m.conn.LastError(); {
	case !m.conn.IsConnected():
		return "NATS is not connected"
	case errors.Is(err, nats.ErrPermissionViolation):
		return fmt.Sprintf("NATS has refused the connection something (%v)", err)
	default:
		return "the service is unknown or has no upstreams, or health-stats is not running"
	}
}

// Leave ends the link. The balancer keeps its nodes and goes on working, and
// the connection stays open. Leaving again does nothing.
func (m *Member) Leave() {
	m.unlink(errors.New("the member has left"))
	m.running.Wait()
	m.watcher.stop()
}

func (m *Member) run() {
	period := time.NewTicker(health.Period)
	defer period.Stop()
	for !m.conn.IsClosed() {
		m.watcher.readIfDue(time.Now())
		select {
		case <-m.linked.Done():
			return
		case <-period.C:
			m.report()
		}
	}
	m.unlink(nats.ErrConnectionClosed)
}

// report drops what it cannot send at once: a late summary is of no use, and
// would take up room in the buffer of the caller's connection.
func (m *Member) report() {
	summary, ok := m.balancer.Summarize()
	if !ok || !m.conn.IsConnected() {
		return
	}
	if data, err := events.Encode(m.source, summary); err == nil {
		_ = m.conn.PublishMsg(&nats.Msg{
			Subject: events.OutcomesSubject(m.serviceID),
			Header:  nats.Header{"Content-Type": {events.ContentType}},
			Data:    data,
		})
	}
}
