// Command ballast runs Ballast's services, together or one to a process, and operates a running Ballast.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ballast-lb/ballast/cmd/ballast/internal/cli"
	"github.com/ballast-lb/ballast/internal/platform/spelling"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal ends the process without waiting for open calls.
	context.AfterFunc(ctx, stop)
	if err := rootCommand().ExecuteContext(ctx); err != nil {
		fmt.Fprint(os.Stderr, "ballast: ")
		for line := range strings.SplitSeq(strings.TrimRight(err.Error(), "\n"), "\n") {
			fmt.Fprintln(os.Stderr, cli.Printable(strings.ReplaceAll(line, "\t", "  ")))
		}
		os.Exit(1)
	}
}

func rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:   "ballast",
		Short: "Ballast changes what load balancers serve, safely, and steers traffic away from sick nodes.",
		Example: `  ballast serve
  ballast apply --service web --path /web --upstream 10.0.0.1:8080
  ballast weights web --watch`,
		Version:       thisBuild().String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("ballast {{.Version}}\n")
	const running = "run"
	root.AddGroup(&cobra.Group{ID: running, Title: "Run Ballast:"})
	for _, service := range serviceCommands() {
		command := service.command()
		command.GroupID = running
		root.AddCommand(command)
	}
	root.AddCommand(dockerCommand(running), upgradeCommand(running))
	cli.AddCommands(root)
	root.AddCommand(renderCommand(), versionCommand())
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error { return withUsage(cmd, withNearestFlag(cmd, err)) })
	showUsageOnBadArguments(root)
	return root
}

func withUsage(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w\nUsage: %s\n`%s --help` tells more", err, cmd.UseLine(), cmd.CommandPath())
}

// withNearestFlag names the flag that an unknown one differs least from.
func withNearestFlag(cmd *cobra.Command, err error) error {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok || unknown.GetSpecifiedShortnames() != "" {
		return err
	}
	var names []string // Every command has --help.
	cmd.Flags().VisitAll(func(flag *pflag.Flag) { names = append(names, flag.Name) })
	return fmt.Errorf("%w; the nearest is --%s", err, spelling.Nearest(unknown.GetSpecifiedName(), names))
}

// showUsageOnBadArguments makes every command show its usage when it is given too many arguments, or too few.
func showUsageOnBadArguments(parent *cobra.Command) {
	for _, command := range parent.Commands() {
		if check := command.Args; check != nil {
			command.Args = func(cmd *cobra.Command, args []string) error {
				if check(cmd, args) != nil {
					return withUsage(cmd, fmt.Errorf("wrong number of arguments: %d", len(args)))
				}
				return nil
			}
		}
		showUsageOnBadArguments(command)
	}
}
