package ingest

import (
	"crypto/rand"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/schemas"
	"github.com/ballast-lb/ballast/services/ingest/internal/auth"
)

const get, post, del = http.MethodGet, http.MethodPost, http.MethodDelete

type route struct{ method, path string }

// allRoutes reads the OpenAPI file, which a test in httpapi holds to the router.
func allRoutes(t testing.TB) (routes []route) {
	var spec struct {
		Paths map[string]map[string]yaml.Node
	}
	content, _ := schemas.Files.ReadFile("openapi.yaml")
	if err := yaml.Unmarshal(content, &spec); err != nil {
		t.Fatal(err)
	}
	for path, operations := range spec.Paths {
		delete(operations, "parameters")
		for method := range operations {
			routes = append(routes, route{strings.ToUpper(method), path})
		}
	}
	return routes
}

// open returns the routes, as "METHOD /path", that answer a call with this key other than by 403.
func (f fixture) open(key string) (routes []string) {
	for _, route := range allRoutes(f.T) {
		for _, root := range []string{"", "/baragon/v2"} {
			path := root + regexp.MustCompile(`\{\w+\}`).ReplaceAllString(route.path, "x") + "?authkey=" + key
			status, _, err := f.Try(route.method, path, nil)
			if err != nil {
				f.T.Fatal(err)
			}
			if status != http.StatusForbidden {
				routes = append(routes, route.method+" "+route.path)
				break
			}
		}
	}
	return routes
}

func TestEveryRouteThatChangesAnythingIsClosed(t *testing.T) {
	f := newFixture(t, Config{AuthKey: "key", MasterKey: "master"})
	for _, key := range []string{"", "wrong"} {
		open := f.open(key)
		for _, route := range open {
			if !strings.HasPrefix(route, "GET ") || strings.Contains(route, "/auth/") || strings.Contains(route, "/aliases/") {
				t.Errorf("%s is open to the key %q", route, key)
			}
		}
		if len(open) < 15 {
			t.Errorf("reads are closed too: only %v are open", open)
		}
	}
	if open, all := f.open("key"), allRoutes(f.T); len(open) != len(all)-3 || strings.Contains(fmt.Sprint(open), "/auth/keys") {
		t.Errorf("the key opens %v", open)
	}
}

func TestReadsCanBeClosed(t *testing.T) {
	for openState, want := range map[bool]string{false: "[]", true: "[GET /state/{serviceId}]"} {
		t.Run(want, func(t *testing.T) {
			if open := newFixture(t, Config{AuthKey: "key", CloseReads: true, OpenState: openState}).open(""); fmt.Sprint(open) != want {
				t.Errorf("%v are open", open)
			}
		})
	}
}

func TestWithNoMasterKeyNoOneManagesKeys(t *testing.T) {
	f := newFixture(t, Config{})
	f.Expect(http.StatusForbidden, "BALLAST_MASTER_KEY", get, "/auth/keys", nil)
	f.Expect(http.StatusForbidden, "BALLAST_MASTER_KEY", post, "/auth/keys?authkey=", []byte(`{"value":"mine"}`))
}

func TestAStoredKeyIsKeptHashedAndExpiresEverywhereAtOnce(t *testing.T) {
	config := Config{AuthKey: "key", MasterKey: "master"}
	f := newFixture(t, config)
	other := newFixtureOn(t, config, f.nats.Connect)
	for value, named := range map[string]string{"first-secret": "first-secret", "second-secret": "sha256:" + auth.Hash("second-secret")[:12]} {
		other.Expect(http.StatusForbidden, "", get, "/auth/key/verify?authkey="+value, nil)
		f.Expect(http.StatusNoContent, "", post, "/auth/keys?authkey=master", []byte(`{"value":"`+value+`","owner":"ops","createdAt":5}`))
		other.Expect(http.StatusNoContent, "", get, "/auth/key/verify", nil, "Authorization", "bearer "+value)
		f.Expect(http.StatusOK, `{"value":"sha256:`+auth.Hash(value)[:12]+`","owner":"ops","createdAt":5,"expiredAt":null}`, get, "/auth/keys?authkey=master", nil)
		f.Expect(http.StatusOK, `"expiredAt":1`, del, "/auth/keys/"+named+"?authkey=master", nil)
		other.Expect(http.StatusForbidden, "", get, "/auth/key/verify?authkey="+value, nil)
	}
	if keys, err := f.store.Config.Keys(t.Context()); len(keys) != 2 || strings.Contains(fmt.Sprint(keys), "secret") {
		t.Errorf("the store has %v, %v", keys, err)
	}
	f.Expect(http.StatusNotFound, "", del, "/auth/keys/unknown?authkey=master", nil)
	f.Expect(http.StatusBadRequest, "is a fingerprint", post, "/auth/keys?authkey=master", []byte(`{"value":"sha256:0123456789ab"}`))
	f.Expect(http.StatusBadRequest, `unknown field \"expiresAt\"`, post, "/auth/keys?authkey=master", []byte(`{"value":"k","expiresAt":1}`))
	f.Expect(http.StatusNoContent, "", get, "/auth/key/verify?authkey=key", nil, "Authorization", "Bearer a-gateways-token")
	f.Expect(http.StatusBadRequest, "no value", post, "/auth/keys?authkey=master", []byte(`{}`))
	f.Expect(http.StatusNoContent, "", post, "/auth/keys?authkey=master", []byte(`{"value":"old","expiredAt":0}`))
	f.Expect(http.StatusForbidden, "", get, "/auth/key/verify?authkey=old", nil)
}

func TestAStoredKeyWorksWhileTheStoreIsAway(t *testing.T) {
	f := newFixture(t, Config{AuthKey: "key", MasterKey: "master"})
	f.Expect(http.StatusNoContent, "", post, "/auth/keys?authkey=master", []byte(`{"value":"stored"}`))
	testenv.Eventually(t, func() error {
		if _, known := f.ingest.auth.CachedKey(auth.Hash("stored")); !known {
			return io.ErrNoProgress
		}
		return nil
	})
	f.nats.Stop()
	f.Expect(http.StatusGatewayTimeout, "goes on trying", post, "/request?authkey=stored", api.JSON(api.Add("r", web, "a:1")))
	// A 403 would make Singularity kill tasks over a key that may be good.
	f.Expect(http.StatusGatewayTimeout, "goes on trying", post, "/request?authkey=unheard-of", api.JSON(api.Add("s", web, "a:1")))

	// The caller now only polls, so a stop must not drop the write.
	stopped := make(chan struct{})
	go func() { f.stop(); close(stopped) }()
	<-f.ingest.requests.Stopping()
	if status, answer, err := f.Try(post, "/request?authkey=key", api.JSON(api.Add("late", web, "a:1"))); err == nil {
		t.Errorf("a request that will not be stored got %d %s", status, answer)
	}
	f.nats.Restart()
	<-stopped
	next := newFixtureOn(t, Config{}, f.nats.Connect)
	next.Expect(http.StatusOK, "WAITING", get, "/request/r", nil)
	next.Expect(http.StatusNotFound, "", get, "/request/s", nil)
}

func TestAnIngestThatStartsWithoutTheStoreChecksKeysOnceItIsBack(t *testing.T) {
	config := Config{AuthKey: "key", MasterKey: "master"}
	first := newFixture(t, config)
	first.Expect(http.StatusNoContent, "", post, "/auth/keys?authkey=master", []byte(`{"value":"stored","owner":"deploys"}`))
	first.nats.Stop()

	f := launch(t, config, first.nats.Connect())
	var calls sync.WaitGroup
	call := func(method, path string, body []byte, headers ...string) {
		calls.Go(func() {
			if status, answer, err := f.Try(method, path, body, headers...); status != http.StatusGatewayTimeout {
				t.Errorf("%s %s gave %d %s, %v", method, path, status, answer, err)
			}
		})
	}
	call(post, "/request?authkey=stored", api.JSON(api.Add("good", web, "a:1")))
	call(post, "/request?authkey=wrong", api.JSON(api.Add("bad", web, "a:1")))
	call(post, "/request?authkey=wrong", api.JSON(api.Add("bearer", web, "a:1")), "Authorization", "Bearer key")
	call(del, "/request/canceled?authkey=stored", nil)
	call(del, "/request/good?authkey=wrong", nil)
	calls.Wait()

	first.nats.Restart()
	f.Expect(http.StatusNotFound, "", get, "/request/bad", nil)
	f.Expect(http.StatusOK, `"sender":{"via":"http","key":"stored","owner":"deploys"}`, get, "/request/good", nil)
	f.Expect(http.StatusOK, `"sender":{"via":"http","key":"shared"}`, get, "/request/bearer", nil)
	api.Check(t, f.Get("canceled"), lbr.Canceled)
	f.stop()
	api.Check(t, first.Get("good"), lbr.Waiting)
}

func TestAWrongKeyOpensNoRouteAsTheStoreComesBack(t *testing.T) {
	config := Config{AuthKey: "key"}
	first := newFixture(t, config)
	first.nats.Stop()
	f, routes := launch(t, config, first.nats.Connect()), allRoutes(t)

	// The calls overlap, so that some are past the check of their key when the store comes back.
	var calls sync.WaitGroup
	var timedOut, refused atomic.Bool
	call := func(route route) {
		path := regexp.MustCompile(`\{\w+\}`).ReplaceAllString(route.path, rand.Text()) + "?authkey=wrong"
		status, answer, err := f.Try(route.method, path, api.JSON(api.Add("x", web, "a:1")))
		if status != http.StatusForbidden && status != http.StatusGatewayTimeout {
			t.Errorf("%s %s gave %d %s, %v", route.method, path, status, answer, err)
		}
		if route.path == "/request" {
			timedOut.Store(true)
			refused.Store(status == http.StatusForbidden)
		}
	}
	rounds, stop := time.NewTicker(200*time.Millisecond), make(chan struct{})
	defer rounds.Stop()
	defer calls.Wait()
	defer close(stop)
	calls.Go(func() {
		for {
			select {
			case <-stop:
				return
			case <-rounds.C:
			}
			for _, route := range routes {
				if route.method != get {
					calls.Go(func() { call(route) })
				}
			}
		}
	})
	await := func(happened *atomic.Bool, what string) {
		testenv.Eventually(t, func() error {
			if !happened.Load() {
				return fmt.Errorf("no request has %s", what)
			}
			return nil
		})
	}
	await(&timedOut, "timed out")
	first.nats.Restart()
	await(&refused, "been refused")
}

func TestEachRequestRecordsWhoSentIt(t *testing.T) {
	f := newFixture(t, Config{AuthKey: "key", MasterKey: "master"})
	f.Expect(http.StatusNoContent, "", post, "/auth/keys?authkey=master", []byte(`{"value":"first","owner":"deploys"}`))
	f.Expect(http.StatusNoContent, "", post, "/auth/keys?authkey=master", []byte(`{"value":"nameless"}`))
	add := func(id string) []byte { return api.JSON(api.Add(id, web, "a:1")) }
	f.Expect(http.StatusOK, "", post, "/request?authkey=first", add("owned"))
	f.Expect(http.StatusOK, `"owner":"deploys"`, post, "/request?authkey=key", add("owned"))
	f.Expect(http.StatusOK, "", post, "/request?authkey=nameless", add("unowned"))
	f.Expect(http.StatusOK, "", post, "/request?authkey=key", api.JSON(api.Add("refused", web, "no address")))
	f.Expect(http.StatusOK, `"owner":"deploys"`, del, "/state/other?authkey=first", nil)
	newFixtureOn(t, Config{}, f.nats.Connect).Expect(http.StatusOK, "", post, "/request", add("open"))
	conn := f.nats.Connect()
	for subject, id := range map[string]string{events.SubmitCall: "called", events.SubmitSubject: "published"} {
		if _, err := conn.Request(subject, add(id), testenv.Patience); err != nil {
			t.Fatal(err)
		}
	}
	f.finish("owned", lbr.PhaseCompleted)
	f.finish("refused", lbr.PhaseInvalid)

	want := map[string]string{
		"owned": "deploys (key)", "unowned": "stored key", "refused": "shared key", "open": "http", "called": "nats-call", "published": "nats-submit",
	}
	testenv.Eventually(t, func() error {
		senders := map[string]string{}
		for _, response := range api.Must[[]lbr.Response](f.Client, get, "/request/history/web", nil) {
			senders[response.RequestID] = response.Sender.String()
		}
		if !maps.Equal(senders, want) {
			return fmt.Errorf("the history has %v", senders)
		}
		return nil
	})
	for id, sender := range want {
		f.Expect(http.StatusOK, `"sender":"`+sender, get, "/ui/data/request?id="+id, nil)
	}
	f.Expect(http.StatusOK, `"id":"owned","service":"web","sender":"deploys (key)"`, get, "/ui/data/requests?q=deploys", nil)
}

// sendRaw sends raw text, and returns all that comes back until the server hangs up.
func (f fixture) sendRaw(text string) string {
	conn, err := net.Dial("tcp", strings.TrimPrefix(f.URL, "http://"))
	if err != nil {
		f.T.Fatal(err)
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(testenv.Patience))
	_, _ = io.WriteString(conn, text)
	answer, err := io.ReadAll(conn)
	if err != nil {
		f.T.Fatal(err)
	}
	return string(answer)
}

func TestAPageFromAnotherSiteChangesNothing(t *testing.T) {
	f := newFixture(t, Config{})
	f.Expect(http.StatusForbidden, `"code":403`, post, "/request", api.JSON(api.Add("r", web, "a:1")), "Origin", "https://elsewhere.example")
	// A site can point its own name at us, and its page then has our origin.
	rebound := "DELETE /request/r HTTP/1.1\r\nHost: elsewhere.example\r\nOrigin: http://elsewhere.example\r\nSec-Fetch-Site: same-origin\r\nConnection: close\r\n\r\n"
	if answer := f.sendRaw(rebound); !strings.Contains(answer, "403") {
		t.Error(answer)
	}
	f.Expect(http.StatusNotFound, "", get, "/request/r", nil)
}

func TestASlowBodyIsCutOffButAHeldAnswerIsNot(t *testing.T) {
	t.Parallel()
	f := newFixtureOn(t, Config{TransferTimeout: 300 * time.Millisecond}, natstest.Start(t).Connect)
	if answer := f.sendRaw("POST /request HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100\r\n\r\n{"); !strings.Contains(answer, "cannot read the body") {
		t.Error(answer)
	}
	began := time.Now()
	f.Expect(http.StatusOK, "WAITING", post, "/request?wait=1s", api.JSON(api.Add("r", web, "a:1")))
	if held := time.Since(began); held < time.Second {
		t.Errorf("the answer was held for only %v", held)
	}
}
