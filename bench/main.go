//go:build bench

// Command bench measures Ballast beside its peers, and holds it to its targets. Run it with `make bench`.
//
// It is a module of its own, so that its peers stay out of users' builds. The build
// tag spares other builds of the workspace the gRPC packages that kratos imports.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/ballast-lb/ballast/bench/internal/measure"
)

func main() {
	config := measure.Config{Kratos: newKratos}
	only := flag.String("only", "", "the measures to run, comma-separated: "+strings.Join(measure.Names(), ", "))
	drivers := flag.String("drivers", "builtin,nginx,haproxy", "the drivers for the measures failures and situations, comma-separated")
	flag.IntVar(&config.Repeats, "repeats", 5, "how often each figure is taken")
	flag.StringVar(&config.Ballast, "ballast", "bin/ballast", "the binary to measure")
	flag.StringVar(&config.Dir, "dir", "bin", "a folder on the disk to measure")
	flag.Parse()
	split := func(list string) []string { return strings.Fields(strings.ReplaceAll(list, ",", " ")) }
	config.Only, config.Drivers = split(*only), split(*drivers)

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := measure.Run(ctx, config, os.Stdout)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}
