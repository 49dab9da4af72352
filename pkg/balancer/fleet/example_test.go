package fleet_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/pkg/balancer"
	"github.com/ballast-lb/ballast/pkg/balancer/fleet"
)

func Example() {
	natsURL, stop := startBallast("orders")
	defer stop()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()

	conn, err := nats.Connect(natsURL, nats.MaxReconnects(-1))
	if err != nil {
		log.Print(err)
		return
	}
	defer conn.Close()

	orders := balancer.New(nil, balancer.Config{})
	member, err := fleet.Join(conn, "orders", orders)
	if err != nil {
		log.Print(err)
		return
	}
	defer member.Leave()
	if err := member.Wait(ctx); err != nil {
		log.Print(err)
		return
	}
	client := &http.Client{Transport: &balancer.Transport{Service: "orders", Balancer: orders}}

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

// A program that must start while NATS is away gives its balancer nodes to begin with.
func ExampleJoin_withoutNATS() {
	natsURL, stop := startBallast("cache")
	stop()

	conn, err := nats.Connect(natsURL, nats.MaxReconnects(-1), nats.RetryOnFailedConnect(true))
	if err != nil {
		log.Print(err)
		return
	}
	defer conn.Close()

	cache := balancer.New([]string{"cache-1:6379"}, balancer.Config{})
	member, err := fleet.Join(conn, "cache", cache)
	if err != nil {
		log.Print(err)
		return
	}
	defer member.Leave()

	call, err := cache.Pick()
	if err != nil {
		log.Print(err)
		return
	}
	fmt.Println("calling", call.Node())
	call.Done(balancer.Success)
	// Output: calling cache-1:6379
}
