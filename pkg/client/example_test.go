package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/ballast-lb/ballast/pkg/client"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

var orders = lbr.Service{ID: "orders", BasePath: "/orders", Groups: []string{"default"}}

func Example() {
	conn, stop := startBallast() // In a program: nats.Connect(url, nats.MaxReconnects(-1))
	defer stop()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	ballast := client.New(conn)

	blue, green := []lbr.Upstream{{Address: "127.0.0.1:9001"}}, []lbr.Upstream{{Address: "127.0.0.1:9002"}}
	for _, deploy := range []lbr.Request{
		{ID: "orders-1", Service: orders, AddUpstreams: blue},
		{ID: "orders-2", Service: orders, AddUpstreams: green, RemoveUpstreams: blue},
	} {
		if _, err := ballast.Apply(ctx, deploy); err != nil {
			log.Print(err)
			return
		}
	}
	// Blue has finished its calls, and can be stopped.

	state, err := ballast.State(ctx, "orders")
	if err != nil {
		log.Print(err)
		return
	}
	for _, upstream := range state.Upstreams {
		fmt.Println(upstream.Address, "from", upstream.RequestID)
	}
	// Output: 127.0.0.1:9002 from orders-2
}

func ExampleUnsuccessfulError() {
	conn, stop := startBallast()
	defer stop()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()

	_, err := client.New(conn).Apply(ctx, lbr.Request{
		ID:      "search-1",
		Service: lbr.Service{ID: "search", BasePath: "search", Groups: []string{"default"}},
	})
	if ended, ok := errors.AsType[*client.UnsuccessfulError](err); ok {
		fmt.Println(ended.Response.State)
		fmt.Println(ended.Response.Message)
	}
	// Output:
	// INVALID_REQUEST_NOOP
	// Invalid request due to its content: loadBalancerService.serviceBasePath is "search", and must start with /
}

// A cancel may come too late, so only the request's end tells what happened.
func ExampleClient_Cancel() {
	conn, stop := startBallast()
	defer stop()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	ballast := client.New(conn)

	if _, err := ballast.Apply(ctx, lbr.Request{ID: "orders-1", Service: orders}); err != nil {
		log.Print(err)
		return
	}
	if _, err := ballast.Cancel(ctx, "orders-1"); err != nil {
		log.Print(err)
		return
	}
	switch response, err := ballast.Wait(ctx, "orders-1"); {
	case err == nil:
		fmt.Println("too late: it is live")
	case response.State == lbr.Canceled:
		fmt.Println("undone")
	default:
		log.Print(err)
	}
	// Output: too late: it is live
}

func ExampleClient_Watch() {
	conn, stop := startBallast()
	defer stop()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	ballast := client.New(conn)

	changes, err := ballast.Watch(ctx, "orders")
	if err != nil {
		log.Print(err)
		return
	}
	if _, err := ballast.Submit(ctx, lbr.Request{ID: "orders-1", Service: orders}); err != nil {
		log.Print(err)
		return
	}
	for response := range changes {
		if response.State.Final() {
			fmt.Println(response.RequestID, response.State)
			break
		}
	}
	// Output: orders-1 SUCCESS
}

// A source of upstreams can put its name in each one's RequestID, and so find them again with no state of its own.
func ExampleClient_Services() {
	conn, stop := startBallast()
	defer stop()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	ballast := client.New(conn)

	upstreams := []lbr.Upstream{{Address: "127.0.0.1:9001", RequestID: "my-source"}, {Address: "127.0.0.1:9002"}}
	if _, err := ballast.Apply(ctx, lbr.Request{ID: "orders-1", Service: orders, AddUpstreams: upstreams}); err != nil {
		log.Print(err)
		return
	}
	states, err := ballast.Services(ctx)
	if err != nil {
		log.Print(err)
		return
	}
	for _, state := range states {
		for _, upstream := range state.Upstreams {
			if upstream.RequestID == "my-source" {
				fmt.Println(state.Service.ID, upstream.Address)
			}
		}
	}
	// Output: orders 127.0.0.1:9001
}
