package ingest

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/natsapi"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// caller calls an ingest over NATS.
type caller struct {
	fixture
	conn *nats.Conn
}

func newCaller(t *testing.T) caller {
	f := newFixture(t, Config{})
	return caller{f, f.nats.Connect()}
}

func (c caller) call(subject string, data []byte, answer events.Payload) (nats.Header, error) {
	reply, err := c.conn.Request(subject, data, testenv.Patience)
	if err != nil {
		return nil, err
	}
	if code := reply.Header.Get(micro.ErrorCodeHeader); code != "" {
		var body apierror.Error
		if err := json.Unmarshal(reply.Data, &body); err != nil || strconv.Itoa(body.Code) != code || body.Message != reply.Header.Get(micro.ErrorHeader) {
			return nil, fmt.Errorf("the headers %v disagree with the body %s", reply.Header, reply.Data)
		}
		return nil, body
	}
	return reply.Header, events.Decode(reply.Data, answer)
}

func (c caller) expectStatus(subject string, data []byte, state lbr.State, statusSubject string) {
	c.T.Helper()
	var status events.Status
	header, err := c.call(subject, data, &status)
	if got := header.Get(events.StatusSubjectHeader); err != nil || status.State != state || status.Request != nil || got != statusSubject {
		c.T.Fatalf("%s gave %+v and the subject %q (%v), want %s and %q", subject, status, got, err, state, statusSubject)
	}
}

// commit stores services, as a worker would.
func (f fixture) commit(services ...record.Service) {
	f.T.Helper()
	writer, _, err := f.store.State.OpenWriter(f.T.Context())
	if err == nil {
		err = writer.Commit(f.T.Context(), record.Commit{Services: services})
	}
	if err != nil {
		f.T.Fatal(err)
	}
}

func TestCallsFollowARequestToItsEnd(t *testing.T) {
	const statuses = "ballast.requests.status.web"
	c, request := newCaller(t), api.Add("r", web, "a:1")
	asEvent, _ := events.Encode("/test", events.Submit{Request: request})
	c.expectStatus("ballast.calls.submit", api.JSON(request), lbr.Waiting, statuses)
	c.expectStatus("ballast.calls.submit", asEvent, lbr.Waiting, statuses)
	c.expectStatus("ballast.calls.status", []byte("r\r\n"), lbr.Waiting, statuses)
	c.expectStatus("ballast.calls.cancel", []byte("r"), lbr.Canceling, statuses)
	api.Check(t, c.Get("r"), lbr.Canceling)
	c.finish("r", lbr.PhaseCanceled)
	c.expectStatus("ballast.calls.status", []byte("r"), lbr.Canceled, "")

	c.expectStatus("ballast.calls.cancel", []byte("unknown"), lbr.Canceled, "")
	c.expectStatus("ballast.calls.submit", api.JSON(api.Add("broken", web, "no address")), lbr.Invalid, "")
}

func TestTheStateCallGivesWhatIsCommitted(t *testing.T) {
	c := newCaller(t)
	c.commit(record.Service{ID: "web", State: &events.Desired{ServiceState: lbr.ServiceState{Service: web, Upstreams: api.Upstreams("a:1")}}})
	var state events.State
	if _, err := c.call("ballast.calls.state", []byte("web"), &state); err != nil || state.Service.BasePath != "/web" || len(state.Upstreams) != 1 {
		t.Errorf("got %+v (%v)", state, err)
	}
}

func TestACallsErrorHasAnHTTPCodeAndItsCause(t *testing.T) {
	c := newCaller(t)
	c.Post(api.Add("taken", web, "a:1"))
	for _, test := range []struct {
		subject, data string
		code          int
		cause         string
	}{
		{events.SubmitCall, "{\n oops", 400, "line 2, column 2"},
		{events.SubmitCall, "{}", 400, "no loadBalancerRequestId"},
		{events.SubmitCall, strings.Repeat(" ", limit.BodyBytes+1), 413, "over the limit"},
		{events.SubmitCall, string(api.JSON(api.Add("taken", web, "b:1"))), 409, alreadyThere},
		{events.StatusCall, "other", 404, `no request "other"`},
		{events.StatusCall, "two\r\nlines", 400, `"two\r\nlines"`},
		{events.CancelCall, "", 400, "the id is empty"},
		{events.StateCall, "wéb", 404, `no service "wéb"`},
		{events.StateCall, strings.Repeat("x", 1<<20), 400, "the limit is 512"},
	} {
		_, err := c.call(test.subject, []byte(test.data), &events.Status{})
		if p, _ := errors.AsType[apierror.Error](err); p.Code != test.code || !strings.Contains(p.Message, test.cause) {
			t.Errorf("%s of %.40q gave %d %v, want %d with %q", test.subject, test.data, p.Code, err, test.code, test.cause)
		}
	}
}

func TestMoreCallsThanSlotsAreAllAnswered(t *testing.T) {
	c := newCaller(t)
	var callers sync.WaitGroup
	for n := range 2 * natsapi.MaxParallelCalls {
		callers.Go(func() {
			id := strconv.Itoa(n)
			_, err := c.call(events.StatusCall, []byte(id), &events.Status{})
			// A busy machine may make it a 504.
			if p, _ := errors.AsType[apierror.Error](err); p.Code != 504 && p.Message != fmt.Sprintf("there is no request %q", id) {
				t.Errorf("call %d gave %v", n, err)
			}
		})
	}
	callers.Wait()
}

func TestCallsAreAnsweredAfterTheBrokerRestarts(t *testing.T) {
	c := newCaller(t)
	c.Post(api.Add("r", web, "a:1"))
	c.nats.Restart()
	testenv.Eventually(t, func() error {
		_, err := c.conn.Request(events.StatusCall, []byte("r"), time.Second)
		return errors.Join(err, c.ingest.Ready())
	})
	c.expectStatus(events.StatusCall, []byte("r"), lbr.Waiting, events.StatusSubject("web"))
}
