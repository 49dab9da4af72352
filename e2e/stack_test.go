package e2e

import (
	"fmt"
	"sync"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// useDriver returns the settings for a driver, or skips the test if its program is missing.
func useDriver(t *testing.T, driver string) []string {
	t.Helper()
	if driver == "builtin" {
		return nil
	}
	return []string{"BALLAST_DRIVER=" + driver, "BALLAST_PROXY_BINARY=" + testenv.Program(t, driver)}
}

var drivers = []string{"builtin", "nginx", "haproxy"}

// onEachDriver runs a test against `ballast serve` with each shipped load balancer.
func onEachDriver(t *testing.T, test func(t *testing.T, driver string, serve *process)) {
	t.Parallel()
	for _, driver := range drivers {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			test(t, driver, start(t, "serve", useDriver(t, driver)...))
		})
	}
}

// join starts a service against the process's NATS server.
func (p *process) join(verb string, settings ...string) *process {
	p.t.Helper()
	joined := start(p.t, verb, append([]string{"BALLAST_NATS_URL=nats://" + p.nats}, settings...)...)
	if verb == "agent" {
		joined.awaitLog(`"joined"`)
	}
	return joined
}

// expect fails the test unless a path is answered, right now, by these backends or statuses and no others.
func (p *process) expect(path string, want ...string) {
	p.t.Helper()
	backend.Expect(p.t, p.url(path), want...)
}

// comesTo waits until a path is answered by these and no others.
func (p *process) comesTo(path string, want ...string) {
	p.t.Helper()
	testenv.Eventually(p.t, func() error { return backend.AnsweredBy(p.url(path), want) })
}

// bus is a plain NATS client, which keeps every status event that it hears.
type bus struct {
	*nats.Conn
	t *testing.T

	mu       sync.Mutex
	statuses map[string][]lbr.Response
}

func (p *process) bus() *bus {
	p.t.Helper()
	conn, err := nats.Connect(p.nats)
	if err != nil {
		p.t.Fatal(err)
	}
	p.t.Cleanup(conn.Close)
	b := &bus{Conn: conn, t: p.t, statuses: map[string][]lbr.Response{}}
	if _, err = conn.Subscribe("ballast.requests.status.*", b.note); err == nil {
		err = conn.Flush()
	}
	if err != nil {
		p.t.Fatal(err)
	}
	return b
}

func (b *bus) note(msg *nats.Msg) {
	var status events.Status
	if err := events.Decode(msg.Data, &status); err != nil {
		status.Message = err.Error()
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.statuses[status.RequestID] = append(b.statuses[status.RequestID], status.Response)
}

func (b *bus) submit(body []byte) {
	b.t.Helper()
	if err := b.Publish("ballast.requests.submit", body); err != nil {
		b.t.Fatal(err)
	}
}

// until returns a request's status events, once the last of them passes the test.
func (b *bus) until(id string, reached func(lbr.Response) bool) (statuses []lbr.Response) {
	b.t.Helper()
	testenv.Eventually(b.t, func() error {
		b.mu.Lock()
		defer b.mu.Unlock()
		statuses = b.statuses[id]
		if len(statuses) == 0 || !reached(statuses[len(statuses)-1]) {
			return fmt.Errorf("request %s has come only as far as %+v", id, statuses)
		}
		return nil
	})
	return statuses
}

func isFinal(response lbr.Response) bool { return response.State.Final() }

func (b *bus) await(id string) lbr.Response {
	b.t.Helper()
	statuses := b.until(id, isFinal)
	return statuses[len(statuses)-1]
}
