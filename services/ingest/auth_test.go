package ingest

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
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
	if status, answer, _ := f.Try(post, "/request?authkey=unheard-of", api.JSON(api.Add("s", web, "a:1"))); status != http.StatusGatewayTimeout || strings.Contains(string(answer), "goes on") {
		t.Errorf("got %d %s", status, answer)
	}

	// The caller now only polls, so a stop must not drop the write.
	stopped := make(chan struct{})
	go func() { f.stop(); close(stopped) }()
	<-f.ingest.requests.Stopping()
	f.nats.Restart()
	<-stopped
	newFixtureOn(t, Config{}, f.nats.Connect).Expect(http.StatusOK, "WAITING", get, "/request/r", nil)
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
