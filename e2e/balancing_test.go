package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/pkg/balancer"
	"github.com/ballast-lb/ballast/pkg/balancer/fleet"
)

// moodyService is three backends, of which the first can turn bad. Each names itself in its answers.
type moodyService struct {
	addresses []string
	bad       atomic.Bool
}

func startMoodyService(t *testing.T) *moodyService {
	s := &moodyService{}
	for i := range 3 {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			// Without some work, a busy machine's pauses would make one node look many times slower.
			time.Sleep(10 * time.Millisecond)
			w.Header().Set("Node", fmt.Sprint(i))
			if i == 0 && s.bad.Load() {
				w.WriteHeader(http.StatusInternalServerError)
			}
		}))
		t.Cleanup(server.Close)
		s.addresses = append(s.addresses, server.Listener.Addr().String())
	}
	return s
}

// gauge gives the first backend's share of something, as it stands.
type gauge func() (float64, error)

// callShare makes a run of calls, and returns the share of them that the first backend answered.
func callShare(client *http.Client, url string) gauge {
	const calls = 60
	return func() (float64, error) {
		first := 0
		for range calls {
			response, err := client.Get(url)
			if err != nil {
				return 0, err
			}
			_ = response.Body.Close()
			switch response.Header.Get("Node") {
			case "":
				return 0, fmt.Errorf("no backend answered, and the status is %d", response.StatusCode)
			case "0":
				first++
			}
		}
		return float64(first) / calls, nil
	}
}

// keepCalling holds a steady load until the test ends.
func keepCalling(t *testing.T, run gauge) {
	for range 4 {
		testenv.Run(t, func(ctx context.Context) (err error) {
			for ctx.Err() == nil && err == nil {
				_, err = run()
			}
			return err
		})
	}
}

// subscribedWeight is a plain NATS subscriber, which knows only JSON.
func subscribedWeight(t *testing.T, conn *nats.Conn, serviceID, upstream string) gauge {
	var heard atomic.Pointer[[]byte]
	heard.Store(new([]byte("{}")))
	if _, err := conn.Subscribe("ballast.weights."+serviceID, func(msg *nats.Msg) { heard.Store(&msg.Data) }); err != nil {
		t.Fatal(err)
	}
	return func() (float64, error) {
		var event struct{ Data events.Weights }
		if err := json.Unmarshal(*heard.Load(), &event); err != nil {
			return 0, err
		}
		return weightOf(event.Data, upstream)
	}
}

func weightOf(weights events.Weights, upstream string) (float64, error) {
	for _, node := range weights.Nodes {
		if node.Upstream == upstream {
			return node.Weight, nil
		}
	}
	return 0, errors.New("the weights do not list the node")
}

// joinFleet returns a library client's balancer, once it knows the service's nodes.
func joinFleet(t *testing.T, conn *nats.Conn, serviceID string) *balancer.Balancer {
	b := balancer.New(nil, balancer.Config{})
	member, err := fleet.Join(conn, serviceID, b)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(member.Leave)
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	if err := member.Wait(ctx); err != nil {
		t.Fatal(err)
	}
	return b
}

// deafClient is a library client that learns nothing from its own calls, so
// that only health-stats can turn it away from a node.
func deafClient(t *testing.T, conn *nats.Conn, serviceID string) *http.Client {
	ignore := func(*http.Response, error) balancer.Outcome { return balancer.Ignored }
	return &http.Client{Timeout: testenv.Patience, Transport: &balancer.Transport{Service: serviceID, Balancer: joinFleet(t, conn, serviceID), Classify: ignore}}
}

func TestTrafficLeavesABadBackendAndComesBack(t *testing.T) {
	t.Parallel()
	service, serve := startMoodyService(t), start(t, "serve")
	subscriber := subscribedWeight(t, serve.bus().Conn, "app", service.addresses[0])
	serve.Succeeds(api.Add("app-1", api.Service("app"), service.addresses...))
	proxy := callShare(&http.Client{Timeout: testenv.Patience, Transport: &http.Transport{MaxIdleConnsPerHost: 8}}, serve.url("/app"))
	library := callShare(deafClient(t, serve.bus().Conn, "app"), "http://app/")
	overHTTP := func() (float64, error) {
		weights, err := api.Fetch[events.Weights](serve.Client, http.MethodGet, "/weights/app", nil)
		if err != nil {
			return 0, err
		}
		return weightOf(weights, service.addresses[0])
	}
	await := func(least, most float64, who string, read gauge) {
		t.Helper()
		testenv.Eventually(t, func() error {
			share, err := read()
			if err == nil && (share < least || share > most) {
				return fmt.Errorf("%s gives the first backend a share of %.3f, want %.2f to %.2f", who, share, least, most)
			}
			return err
		})
	}
	keepCalling(t, proxy)
	await(0.2, 0.5, "the proxy", proxy)
	await(0.2, 0.5, "the subscriber", subscriber)

	// The library client makes its first call only once the others have seen the fault.
	service.bad.Store(true)
	await(0, 0.01, "the subscriber", subscriber)
	await(0, 0.01, "the API", overHTTP)
	await(0, 0.01, "the proxy", proxy)
	await(0, 0.01, "the library", library)

	service.bad.Store(false)
	await(0.2, 0.5, "the subscriber", subscriber)
	await(0.2, 0.5, "the API", overHTTP)
	await(0.2, 0.5, "the proxy", proxy)
	await(0.2, 0.5, "the library", library)
}
