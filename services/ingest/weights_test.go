package ingest_test

import (
	"bufio"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/services/ingest"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

const weighedService = "shop/v1.*"

// weightsAPI is an ingest that knows one service, with the test in the part of health-stats.
type weightsAPI struct {
	t       *testing.T
	url     string
	broker  *natstest.Server
	stop    func()
	storeID string
	writer  *store.WeightsWriter
}

func startWeightsAPI(t *testing.T) *weightsAPI {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	broker := natstest.Start(t)
	s, err := store.Open(t.Context(), store.Options{Conn: broker.Connect(), Service: "test", Log: testenv.Log(t)})
	check(err)
	state, _, err := s.State.OpenWriter(t.Context())
	check(err)
	check(state.Commit(t.Context(), record.Commit{Services: []record.Service{{ID: weighedService, State: &events.Desired{}}, {ID: "deleted"}}}))
	writer, err := s.Weights.OpenWriter(t.Context())
	check(err)

	in, err := ingest.New(ingest.Config{}, broker.Connect(), testenv.Log(t))
	check(err)
	server := httptest.NewServer(in)
	t.Cleanup(server.Close)
	api := &weightsAPI{t: t, url: server.URL, broker: broker, stop: testenv.Run(t, in.Run), storeID: s.ID(), writer: writer}
	testenv.Eventually(t, in.Ready)
	return api
}

func (api *weightsAPI) publish(node string) events.Weights {
	api.t.Helper()
	weights := events.Weights{ServiceID: weighedService, Store: api.storeID, Nodes: []events.NodeWeight{{Upstream: node, Weight: 1}}}
	if err := api.writer.Publish(api.t.Context(), []events.Weights{weights}); err != nil {
		api.t.Fatal(err)
	}
	return weights
}

// get returns the body of an answer with the wanted status and type.
func (api *weightsAPI) get(serviceID, accept string, wantStatus int, wantType string) *bufio.Reader {
	api.t.Helper()
	request, _ := http.NewRequestWithContext(api.t.Context(), http.MethodGet, api.url+"/weights/"+url.PathEscape(serviceID), nil)
	request.Header.Set("Accept", accept)
	response, err := (&http.Client{Timeout: testenv.Patience}).Do(request)
	if err != nil {
		api.t.Fatal(err)
	}
	api.t.Cleanup(func() { _ = response.Body.Close() })
	if got := response.Header.Get("Content-Type"); response.StatusCode != wantStatus || got != wantType {
		api.t.Fatalf("%.20s: got %d %s, want %d %s", serviceID, response.StatusCode, got, wantStatus, wantType)
	}
	return bufio.NewReader(response.Body)
}

func (api *weightsAPI) listen() *bufio.Reader {
	api.t.Helper()
	return api.get(weighedService, "text/event-stream", http.StatusOK, "text/event-stream")
}

// expect reads up to the first line that begins with prefix, and wants the weights after it.
func (api *weightsAPI) expect(body *bufio.Reader, prefix string, want events.Weights) {
	api.t.Helper()
	for {
		line, err := body.ReadString('\n')
		if err != nil {
			api.t.Fatal(err)
		}
		if data, found := strings.CutPrefix(line, prefix); found {
			var got events.Weights
			if err := json.Unmarshal([]byte(data), &got); err != nil || !cmp.Equal(got, want) {
				api.t.Fatalf("got %s and error %v, want %+v", data, err, want)
			}
			return
		}
	}
}

func TestWeightsAsJSON(t *testing.T) {
	t.Parallel()
	api := startWeightsAPI(t)
	body, _ := io.ReadAll(api.get(weighedService, "*/*", http.StatusServiceUnavailable, "application/json"))
	if !strings.Contains(string(body), "health-stats") {
		t.Errorf("with no weights yet, got %s", body)
	}
	want := api.publish("a:1")
	for _, id := range []string{"unknown", "deleted", strings.Repeat("x", 5000)} {
		api.get(id, "*/*", http.StatusNotFound, "application/json")
		api.get(id, "text/event-stream", http.StatusNotFound, "application/json")
	}
	api.expect(api.get(weighedService, "*/*", http.StatusOK, "application/json"), "", want)
}

func TestWeightsAsAStream(t *testing.T) {
	t.Parallel()
	api := startWeightsAPI(t)
	early := api.listen()
	first := api.publish("a:1")
	api.expect(early, "data: ", first)

	late := api.listen()
	api.expect(late, "data: ", first)
	second := api.publish("b:1")
	api.expect(early, "data: ", second)
	api.expect(late, "data: ", second)
}

func TestAWeightsStreamEndsWhenItWouldMissUpdates(t *testing.T) {
	t.Parallel()
	for cause, interrupt := range map[string]func(*weightsAPI){
		"NATS is lost": func(api *weightsAPI) { api.broker.Stop() },
		"ingest stops": func(api *weightsAPI) { api.stop() },
	} {
		api := startWeightsAPI(t)
		stream := api.listen()
		interrupt(api)
		if _, err := io.ReadAll(stream); err != nil {
			t.Errorf("when %s, the stream ends with %v", cause, err)
		}
	}
}
