// Command ballast runs Ballast's services, together or one to a process.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal ends the process without waiting for open calls.
	context.AfterFunc(ctx, stop)
	if err := rootCommand().ExecuteContext(ctx); err != nil {
		fmt.Fprintln(os.Stderr, "ballast:", err)
		os.Exit(1)
	}
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "ballast",
		Short:         "Ballast changes what load balancers serve, safely, and steers traffic away from sick nodes.",
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	for _, verb := range serviceVerbs() {
		root.AddCommand(verb.command())
	}
	root.AddCommand(renderCommand(), importCommand(), exportCommand())
	return root
}
