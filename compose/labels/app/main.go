// Command app is the example's application. It also checks its own health, and makes the example's load.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"net/http"
	"os/signal"
	"syscall"
	"time"
)

func main() {
	version := flag.String("version", "v1", "what every call is answered with")
	startDelay := flag.Duration("start-delay", 0, "how long to wait before listening")
	check := flag.String("check", "", "call this `URL` once, and exit")
	load := flag.String("load", "", "call this `URL` until stopped, and then print the counts")
	flag.Parse()

	stopping, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	signal.Ignore(syscall.SIGHUP)
	var err error
	switch {
	case *check != "":
		_, err = call(http.MethodGet, *check)
	case *load != "":
		err = makeLoad(stopping, *load)
	default:
		time.Sleep(*startDelay)
		err = serve(stopping, *version)
	}
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func serve(stopping context.Context, version string) error {
	server := &http.Server{Addr: ":8080", ReadHeaderTimeout: 10 * time.Second}
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		// With some work in each call, a stop always finds calls open.
		time.Sleep(20 * time.Millisecond)
		fmt.Fprintln(w, version)
	})
	failed := make(chan error, 1)
	go func() { failed <- server.ListenAndServe() }()
	select {
	case err := <-failed:
		return err
	case <-stopping.Done():
	}

	// Ballast learns of the stop only after the signal is sent, so calls still come for a moment.
	time.Sleep(2 * time.Second)
	// Docker kills the container 10 s after the signal.
	ctx, cancel := context.WithTimeout(context.Background(), 7*time.Second)
	defer cancel()
	return server.Shutdown(ctx)
}
