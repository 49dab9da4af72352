package fleet

import (
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
	"github.com/ballast-lb/ballast/internal/platform/jsdomain"
)

// longestReadPause bounds how long a lost message can hide a change of nodes.
const longestReadPause = 30 * time.Second

// watcher hands a balancer the nodes and weights of its service.
//
// It takes them as they are published, and now and then reads the stored ones
// for what it has missed. It makes no JetStream consumer, so it costs the server
// no state, needs few permissions, and has nothing to rebuild after a restart.
type watcher struct {
	conn      *nats.Conn
	domain    string
	serviceID string
	balancer  *picker.Balancer
	// A request on readSubject, after the domain's prefix, is answered on the subject of answers.
	readSubject      string
	updates, answers *nats.Subscription
	// informed is closed once the balancer has been given a node.
	informed chan struct{}

	// Only readIfDue touches these.
	reconnects uint64
	nextRead   time.Time
	readPause  time.Duration

	mu      sync.Mutex
	stopped bool
	latest  time.Time // when the last weights that were taken had been stored
	store   string    // the one that last named a node; empty until then
}

func watch(conn *nats.Conn, domain, serviceID string, b *picker.Balancer) (*watcher, error) {
	const directGet = "DIRECT.GET.KV_" + events.WeightsBucket + ".$KV." + events.WeightsBucket + "."
	w := &watcher{conn: conn, domain: domain, serviceID: serviceID, balancer: b, readSubject: directGet + events.Token(serviceID), informed: make(chan struct{})}
	var err error
	if w.updates, err = conn.Subscribe(events.WeightsSubject(serviceID), w.takeUpdate); err != nil {
		return nil, err
	}
	if w.answers, err = conn.Subscribe(conn.NewInbox(), w.takeAnswer); err != nil {
		_ = w.updates.Unsubscribe()
		return nil, err
	}
	return w, nil
}

func (w *watcher) stop() {
	// These fail only where there is no subscription left to end.
	_ = w.updates.Unsubscribe()
	_ = w.answers.Unsubscribe()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stopped = true
}

// readIfDue asks for the stored weights on each new connection, and then ever more rarely.
func (w *watcher) readIfDue(now time.Time) {
	if reconnects := w.conn.Stats().Reconnects; reconnects != w.reconnects {
		w.reconnects, w.nextRead, w.readPause = reconnects, now, 0
	}
	if now.Before(w.nextRead) || !w.conn.IsConnected() {
		return
	}
	// The next read makes up for a lost one.
	_ = w.conn.PublishRequest(jsdomain.APIPrefix(w.conn, w.domain)+w.readSubject, w.answers.Subject, nil)
	w.readPause = min(max(2*w.readPause, health.Period), longestReadPause)
	w.nextRead = now.Add(w.readPause)
}

// takeUpdate trusts the order of arrival over any clock.
func (w *watcher) takeUpdate(msg *nats.Msg) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.take(msg, 0)
}

// takeAnswer passes over old news, which a lagging replica may give.
func (w *watcher) takeAnswer(msg *nats.Msg) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if stored := storedAt(msg); stored.After(w.latest) {
		w.take(msg, time.Since(stored))
	}
}

// storedAt returns zero for a message that holds no stored value, such as "not found".
func storedAt(msg *nats.Msg) time.Time {
	stored, _ := time.Parse(time.RFC3339Nano, msg.Header.Get(nats.JSTimeStamp))
	return stored
}

func (w *watcher) take(msg *nats.Msg, age time.Duration) {
	var weights events.Weights
	// Another client can have any service's weights sent here, as the reply to a read.
	if w.stopped || events.Decode(msg.Data, &weights) != nil || weights.ServiceID != w.serviceID || weights.Store == "" {
		return
	}
	// Only the store that named the nodes can take them all away.
	if len(weights.Nodes) == 0 && weights.Store != w.store {
		return
	}
	nodes := make([]health.Node, len(weights.Nodes))
	for i, node := range weights.Nodes {
		nodes[i] = health.NodeOf(node)
	}
	w.balancer.SetNodes(nodes)
	w.balancer.Follow(weights, age)
	if w.store == "" {
		close(w.informed)
	}
	w.latest, w.store = storedAt(msg), weights.Store
}
