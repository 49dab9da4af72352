// Command demo shows Ballast at work, with real servers and real calls on loopback.
// It checks all that it narrates, and fails if any of it did not happen.
package main

import (
	"bufio"
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/term"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
)

func main() {
	onTerminal, stay := term.IsTerminal(int(os.Stdout.Fd())), time.Duration(0)
	if onTerminal && term.IsTerminal(int(os.Stdin.Fd())) {
		stay = 3 * time.Minute
	}
	binary := flag.String("ballast", "bin/ballast", "the binary to run")
	pace := flag.Float64("pace", 1, "how long pauses for reading last; 0 leaves them out")
	flag.DurationVar(&stay, "stay", stay, "how long to keep running after the last scene")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	// A reader that leaves must not end the demo before it has cleaned up.
	signal.Ignore(syscall.SIGPIPE)
	s := &screen{out: os.Stdout, coloured: onTerminal && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb", pace: *pace, onClosed: stop}

	if err := run(ctx, s, *binary, stay); err != nil && ctx.Err() == nil {
		fmt.Fprintln(os.Stderr, "\nThe demo failed:", err)
		os.Exit(1)
	}
	s.line("")
	s.line("%s", s.paint(faint, "Everything has stopped, and the demo's data is removed."))
}

func run(ctx context.Context, s *screen, binary string, stay time.Duration) error {
	began := time.Now()
	b, err := startBallast(ctx, binary)
	if err != nil {
		return err
	}
	defer b.stop()
	d := &demo{screen: s, ballast: b, traffic: newTraffic(b.proxyURL + shopPath)}
	defer d.stop()

	d.welcome(time.Since(began))
	for _, scene := range []func(context.Context) error{d.route, d.deploy, d.breakNode, d.heal, d.rollBack, d.rollOut, d.refuse, d.summarize} {
		if err := s.pause(ctx, 3*time.Second); err != nil {
			return err
		}
		if err := scene(ctx); err != nil {
			return b.withLog(err)
		}
	}
	if stay > 0 {
		s.line("")
		s.line("Calls go on for %s, so look around. Press Enter to stop.\n", seconds(stay))
		d.links()
		awaitEnter(ctx, stay)
	}
	return nil
}

func awaitEnter(ctx context.Context, limit time.Duration) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		if bufio.NewScanner(os.Stdin).Scan() {
			cancel()
		}
	}()
	_ = backoff.Sleep(ctx, limit)
}

// waitTimeout bounds every wait but that for a rollout. Only a failing demo waits this long.
const waitTimeout = time.Minute

// await polls until check returns nil. After the timeout it returns check's last error.
func await(ctx context.Context, check func() error) error {
	for deadline := time.Now().Add(waitTimeout); ; {
		err := check()
		if err == nil || time.Now().After(deadline) || backoff.Sleep(ctx, 20*time.Millisecond) != nil {
			return err
		}
	}
}
