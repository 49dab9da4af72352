package balancer_test

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/ballast-lb/ballast/pkg/balancer"
)

func ExampleTransport() {
	up := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%s has %s", r.Host, r.URL.Path)
	}))
	defer up.Close()
	down := httptest.NewServer(nil)
	down.Close()
	nodes := []string{up.Listener.Addr().String(), down.Listener.Addr().String()}

	client := &http.Client{
		Timeout: 30 * time.Second,
		Transport: &balancer.Transport{
			Service:  "orders",
			Balancer: balancer.New(nodes, balancer.Config{}),
		},
	}

	resp, err := client.Get("http://orders/recent")
	if err != nil {
		log.Print(err)
		return
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	fmt.Println(string(body))
	// Output: orders has /recent
}

func ExampleBalancer_Pick() {
	b := balancer.New([]string{"sound:6379", "broken:6379"}, balancer.Config{})
	query := func(node string) (ok bool) { return node == "sound:6379" }

	failures := 0
	for range 1000 {
		call, err := b.Pick()
		if err != nil {
			log.Print(err)
			return
		}
		if query(call.Node()) {
			call.Done(balancer.Success)
		} else {
			call.Done(balancer.Failure)
			failures++
		}
	}
	fmt.Println("under 2% failed:", failures < 20)
	// Output: under 2% failed: true
}

func ExampleClassify() {
	// This service answers 404 when a node has lost its data, so the node is to blame.
	transport := &balancer.Transport{
		Classify: func(resp *http.Response, err error) balancer.Outcome {
			if err == nil && resp.StatusCode == http.StatusNotFound {
				return balancer.Failure
			}
			return balancer.Classify(resp, err)
		},
	}
	for _, status := range []int{200, 400, 404} {
		fmt.Println(status, transport.Classify(&http.Response{StatusCode: status}, nil))
	}
	// Output:
	// 200 success
	// 400 ignored
	// 404 failure
}

func ExampleBalancer_SetWeightedNodes() {
	b := balancer.New(nil, balancer.Config{})
	b.SetWeightedNodes(map[string]int{"stable": 95, "canary": 5, "spare": 0})

	calls := map[string]float64{}
	for range 1000 {
		call, err := b.Pick()
		if err != nil {
			fmt.Println(err)
			return
		}
		calls[call.Node()]++
		call.Done(balancer.Success)
	}
	fmt.Printf("stable %.0f%%, canary %.0f%%, spare %.0f calls\n", calls["stable"]/10, calls["canary"]/10, calls["spare"])
	// Output: stable 95%, canary 5%, spare 0 calls
}
