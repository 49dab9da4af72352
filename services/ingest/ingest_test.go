package ingest

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// fixture is an ingest with no worker. The test does the worker's writes to the store.
type fixture struct {
	api.Client
	ingest *Ingest
	nats   *natstest.Server
	store  *store.Store
	stop   func()
}

func newFixture(t *testing.T, config Config) fixture {
	t.Parallel()
	broker := natstest.Start(t)
	f := newFixtureOn(t, config, broker.Connect)
	f.nats = broker
	return f
}

// launch returns an ingest that may not be ready, and no store.
func launch(t *testing.T, config Config, conn *nats.Conn) fixture {
	in, err := New(config, conn, testenv.Log(t))
	if err != nil {
		t.Fatal(err)
	}
	web := httptest.NewServer(in)
	t.Cleanup(web.Close)
	return fixture{Client: api.Client{T: t, URL: web.URL}, ingest: in, stop: testenv.Run(t, in.Run)}
}

func newFixtureOn(t *testing.T, config Config, connect func() *nats.Conn) fixture {
	f := launch(t, config, connect())
	testenv.Eventually(t, f.ingest.Ready)
	var err error
	if f.store, err = store.Open(t.Context(), store.Options{Conn: connect(), Service: "test", Log: testenv.Log(t)}); err != nil {
		t.Fatal(err)
	}
	return f
}

func (f fixture) finish(id string, phase lbr.Phase) {
	f.T.Helper()
	stored, err := f.store.Requests.Finish("web", record.Respond(id, phase, "done", nil))
	if err == nil {
		err = stored(f.T.Context())
	}
	if err != nil {
		f.T.Fatal(err)
	}
}

var web = api.Service("web")

const alreadyThere = "is already enqueued with different parameters"

func TestARequestIsAnsweredAtBothRoots(t *testing.T) {
	f := newFixture(t, Config{})
	api.Check(t, f.Post(api.Add("r", web, "localhost:80")), lbr.Waiting, "Queued as QueuedRequestId{serviceId=web, requestId=r, index=")
	// Baragon's classes cannot read a blank action, or such an upstream as a string.
	for _, path := range []string{"/request/r", "/request/r/", "/request//r", "/baragon/v2/request/r?authkey=ignored"} {
		f.Expect(http.StatusOK, `"addUpstreams":[{"upstream":"localhost:80","group":"default"}],"removeUpstreams":[],"replaceUpstreams":[],"action":"UPDATE"`, http.MethodGet, path, nil)
	}
	f.Expect(http.StatusNotFound, `there is no request \"other\"`, http.MethodGet, "/request/other", nil)
	f.Expect(http.StatusOK, "[]", http.MethodGet, "/baragon/v2/state", nil)
	f.Expect(http.StatusNotFound, `{"code":404,"message":"there is no such route`, http.MethodGet, "/", nil)
	f.Expect(http.StatusMethodNotAllowed, "this route takes GET, DELETE", http.MethodPut, "/request/r", nil)
}

func TestTheSameIDWithOtherContentFailsAndTouchesNothing(t *testing.T) {
	f := newFixture(t, Config{})
	original := api.Add("r", web, "a:1", "b:1")
	queued := f.Post(original)
	for _, want := range []lbr.State{lbr.Waiting, lbr.Success} {
		api.Check(t, f.Post(api.Add("r", web, "c:1")), lbr.Failed, alreadyThere, "RequestAlreadyEnqueuedException")
		api.Check(t, f.Post(api.Add("r", api.Service("other"), "a:1", "b:1")), lbr.Failed, alreadyThere)
		api.Check(t, f.Post(api.Add("r", web, "not an address")), lbr.Failed, alreadyThere)
		api.Check(t, f.Post(api.Add("r", web, "b:1", "a:1")), want)
		if got := f.Get("r"); got.State != want || len(got.Request.AddUpstreams) != 2 || (want == lbr.Waiting && got.Message != queued.Message) {
			t.Errorf("the original is now %+v", got)
		}
		f.finish("r", lbr.PhaseCompleted)
	}
}

func TestARepeatedDeployWithOtherRemovalsGetsTheOriginalsAnswer(t *testing.T) {
	f := newFixture(t, Config{})
	deploy := api.Add("r", web, "new:1")
	f.Post(deploy)
	deploy.RemoveUpstreams = api.Upstreams("old:1")
	api.Check(t, f.Post(deploy), lbr.Waiting, "Warning: this repeat has other removeUpstreams")
	f.finish("r", lbr.PhaseCompleted)
	f.Ends(deploy, lbr.Success, "Warning: this repeat has other removeUpstreams")
	api.Check(t, f.Get("r"), lbr.Success, "also asked to remove [old:1], which was not done")
	deploy.RemoveUpstreams = api.Upstreams("older:1", "new:1")
	f.Post(deploy)
	got := f.Await("r")
	api.Check(t, got, lbr.Success, "also asked to remove [old:1, older:1], which")
	if len(got.Warnings) != 1 || len(got.Request.RemoveUpstreams) > 0 {
		t.Errorf("the original is now %+v", got)
	}
}

func TestAFinalFailedStaysFailed(t *testing.T) {
	f := newFixture(t, Config{})
	removal := api.Remove("task-REMOVE-1", web, "a:1")
	f.Post(removal)
	f.finish(removal.ID, lbr.PhaseReverted)
	api.Check(t, f.Post(removal), lbr.Failed, "done")
	api.Check(t, f.Cancel(removal.ID), lbr.Failed, "done")
	api.Check(t, f.Post(api.Remove("task-REMOVE-2", web, "a:1")), lbr.Waiting)
}

func TestARefusalIsStoredSoThatPollingEnds(t *testing.T) {
	f := newFixture(t, Config{})
	broken := api.Add("r", lbr.Service{ID: "web", BasePath: "web", Groups: web.Groups}, "a:1")
	for _, response := range []lbr.Response{f.Post(broken), f.Get("r"), f.Post(broken), f.Cancel("r")} {
		api.Check(t, response, lbr.Invalid, "loadBalancerService.serviceBasePath", "must start with /")
	}
	api.Check(t, f.Post(api.Add("r", web, "a:1")), lbr.Failed, alreadyThere)
}

func TestWhatCannotBeStoredUnderAnIDIsAnHTTPError(t *testing.T) {
	f := newFixture(t, Config{})
	f.Expect(http.StatusBadRequest, "line 2, column 3", http.MethodPost, "/request", []byte("{\n  oops}"))
	f.Expect(http.StatusBadRequest, "no loadBalancerRequestId", http.MethodPost, "/request", []byte("{}"))
	f.Expect(http.StatusRequestEntityTooLarge, "4 MiB", http.MethodPost, "/request", make([]byte, limit.BodyBytes+1))
	f.Expect(http.StatusRequestEntityTooLarge, "4 MiB", http.MethodPost, "/request/upstreams/web", make([]byte, limit.BodyBytes+1))
	f.Expect(http.StatusBadRequest, "limit is 512", http.MethodDelete, "/request/"+strings.Repeat("x", 5000), nil)
	f.Expect(http.StatusNotFound, "", http.MethodGet, "/request/"+strings.Repeat("x", 5000), nil)
	f.Expect(http.StatusBadRequest, "must be a duration", http.MethodPost, "/request?wait=10", api.JSON(api.Add("r", web, "a:1")))
	f.Expect(http.StatusNotFound, "", http.MethodGet, "/request/r", nil)
}

func TestCancelingAnUnknownIDCancelsItPermanently(t *testing.T) {
	f := newFixture(t, Config{})
	for _, response := range []lbr.Response{f.Cancel("r"), f.Get("r"), f.Post(api.Add("r", web, "a:1")), f.Post(api.Add("r", web, "broken!"))} {
		api.Check(t, response, lbr.Canceled, "Request r does not exist")
	}
}

func TestTheWorkerDecidesACancel(t *testing.T) {
	f := newFixture(t, Config{})
	request := api.Add("r", web, "a:1")
	f.Post(request)
	for _, response := range []lbr.Response{f.Cancel("r"), f.Get("r"), f.Post(request), f.Cancel("r")} {
		api.Check(t, response, lbr.Canceling)
	}
	f.finish("r", lbr.PhaseCompleted)
	api.Check(t, f.Get("r"), lbr.Success)
}

// hold starts a call that waits, and returns once ingest is holding it.
func (f fixture) hold(id, method, path string, body []byte) <-chan lbr.Response {
	answer := make(chan lbr.Response, 1)
	go func() {
		response, _ := api.Fetch[lbr.Response](f.Client, method, path+api.Wait, body)
		answer <- response
	}()
	testenv.Eventually(f.T, func() error {
		if !f.ingest.requests.HasWaiter(id) {
			return fmt.Errorf("no one waits for %s", id)
		}
		return nil
	})
	return answer
}

func TestWaitEndsWithTheRequestOrTheTimeOrTheProcess(t *testing.T) {
	f := newFixture(t, Config{})
	f.Expect(http.StatusOK, "WAITING", http.MethodPost, "/request?wait=20ms", api.JSON(api.Add("r", web, "a:1")))
	held := f.hold("r", http.MethodGet, "/request/r", nil)
	f.finish("r", lbr.PhaseCompleted)
	if response := <-held; response.State != lbr.Success || response.Request == nil {
		t.Errorf("got %+v", response)
	}

	// A POST's write outlives the stop, so it has an answer to give whenever that comes.
	held = f.hold("unfinished", http.MethodPost, "/request", api.JSON(api.Add("unfinished", web, "a:1")))
	testenv.Eventually(t, func() error {
		_, err := f.store.Requests.Get(t.Context(), "unfinished")
		return err
	})
	f.stop()
	api.Check(t, <-held, lbr.Waiting)
}

func TestAnAnswerTellsTheInternalState(t *testing.T) {
	f := newFixture(t, Config{})
	f.Post(api.Add("r", web, "a:1"))
	if err := f.store.Bus.SendStatus("web", record.Respond("r", lbr.PhaseCheckRevert, "reverting", nil)); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, func() error {
		if got := f.Get("r"); got.Phase != lbr.PhaseCheckRevert || got.State != lbr.Waiting {
			return fmt.Errorf("got %+v", got)
		}
		return nil
	})
}

func TestWithoutTheStoreTheAnswerIs504AndTheWritesAreStoredInOrder(t *testing.T) {
	f := newFixture(t, Config{})
	f.nats.Stop()
	ids := []string{"first", "second", "third"}
	for _, id := range ids {
		f.Expect(http.StatusGatewayTimeout, "cannot use the store; Ballast goes on trying", http.MethodPost, "/request", api.JSON(api.Add(id, web, "a:1")))
	}
	f.Expect(http.StatusGatewayTimeout, "cannot use the store", http.MethodGet, "/request/first", nil)
	f.Expect(http.StatusGatewayTimeout, "cannot use the store", http.MethodGet, "/state", nil)
	if f.ingest.Ready() == nil {
		t.Error("ingest is ready with no store")
	}

	f.nats.Restart()
	var last uint64
	for _, id := range ids {
		var stored record.Request
		testenv.Eventually(t, func() (err error) {
			ctx, cancel := context.WithTimeout(t.Context(), session.AnswerTimeout)
			defer cancel()
			stored, err = f.store.Requests.Get(ctx, id)
			return err
		})
		if stored.Sequence <= last {
			t.Errorf("%s came out of turn", id)
		}
		last = stored.Sequence
	}
}

func TestAFullQueueRefusesOnlyNewWork(t *testing.T) {
	f := newFixture(t, Config{})
	// This moves the stream's sequence on, in place of posting 100,000 requests.
	if err := f.store.History.DeleteBefore(t.Context(), limit.Unfinished+1); err != nil {
		t.Fatal(err)
	}
	known := api.Add("known", web, "a:1")
	f.Post(known)
	save := func(checkpoint record.Checkpoint) {
		if err := f.store.Requests.SaveCheckpoint(t.Context(), checkpoint); err != nil {
			t.Fatal(err)
		}
	}
	save(record.Checkpoint{Resume: 1, Unfinished: limit.Unfinished, ReadThrough: limit.Unfinished + 1})

	f.Expect(http.StatusGatewayTimeout, "the queue is full", http.MethodPost, "/request", api.JSON(api.Add("new", api.Service("other"), "a:1")))
	f.Expect(http.StatusOK, `ballast_requests_refused_total{cause="queue_full"} 1`, http.MethodGet, "/metrics", nil)
	f.Expect(http.StatusGatewayTimeout, "goes on trying", http.MethodGet, "/request/new", nil)
	api.Check(t, f.Post(known), lbr.Waiting)
	api.Check(t, f.Cancel("known"), lbr.Canceling)
	save(record.Checkpoint{Resume: 1, Unfinished: 5, ReadThrough: limit.Unfinished + 2})
	testenv.Eventually(t, func() error {
		_, err := api.Fetch[lbr.Response](f.Client, http.MethodGet, "/request/new", nil)
		return err
	})
}

func TestARequestTooLargeForTheServerIsRefusedByName(t *testing.T) {
	t.Parallel()
	small, err := server.NewServer(&server.Options{DontListen: true, JetStream: true, StoreDir: t.TempDir(), NoSigs: true})
	if err != nil {
		t.Fatal(err)
	}
	small.Start()
	t.Cleanup(func() { small.Shutdown(); small.WaitForShutdown() })
	small.ReadyForConnections(testenv.Patience)
	f := newFixtureOn(t, Config{}, func() *nats.Conn {
		conn, err := nats.Connect("", nats.InProcessServer(small))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(conn.Close)
		return conn
	})
	large := api.Add("r", web, "a:1")
	large.Service.Options = lbr.Options{"note": strings.Repeat("x", 1<<20)}
	f.Ends(large, lbr.Invalid, "its size", "max_payload")
	f.Ends(large, lbr.Invalid, "its size", "max_payload")
}
