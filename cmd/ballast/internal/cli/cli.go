// Package cli holds the commands with which an operator calls a running Ballast.
// They use only its public HTTP API.
package cli

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ballast-lb/ballast/internal/platform/settings"
)

// Config says where the API is, and how to call it.
type Config struct {
	URL     string `envconfig:"BALLAST_URL" default:"http://127.0.0.1:8080" desc:"where the API is"`
	AuthKey string `envconfig:"BALLAST_AUTH_KEY" desc:"is sent to the API as a bearer token"`
	CA      string `envconfig:"BALLAST_TLS_CA" desc:"a PEM file of certificate authorities to trust for HTTPS, besides the system's"`
}

// The groups in which the help lists the commands.
const (
	changing   = "change"
	inspecting = "look"
	migrating  = "move"
)

// AddCommands adds the operator's commands to root.
func AddCommands(root *cobra.Command) {
	root.AddGroup(
		&cobra.Group{ID: changing, Title: "Change what is served:"},
		&cobra.Group{ID: inspecting, Title: "See what is going on:"},
		&cobra.Group{ID: migrating, Title: "Back up and migrate:"},
	)
	c := &console{}
	for group, commands := range map[string][]*cobra.Command{
		changing: {
			c.applyCommand(), c.planCommand(), c.upstreamCommand(), c.rollbackCommand(), c.deleteCommand(),
			c.promoteCommand(), c.cancelCommand(), c.drainCommand(), c.undrainCommand(), c.retireCommand(),
		},
		inspecting: {c.statusCommand(), c.servicesCommand(), c.historyCommand(), c.agentsCommand(), c.weightsCommand()},
		migrating:  {c.importCommand(), c.exportCommand()},
	} {
		for _, command := range commands {
			command.GroupID = group
			command.PersistentFlags().StringVar(&c.url, "url", "", "where the API is, in place of BALLAST_URL")
			command.SetUsageTemplate(root.UsageTemplate() + "\nSettings come from the environment:\n" + settings.Describe(settings.Of[Config]()) + "\n")
			root.AddCommand(command)
		}
	}
}

// console holds the API client and the outputs. Only one command runs in a process.
type console struct {
	url  string
	json bool

	api *apiClient
	// out gets the answer, and stderr gets progress and warnings.
	out, stderr *screen
}

// run makes a command's RunE.
func (c *console) run(action func(cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		if err := refuseEmpty(cmd.Flags(), args); err != nil {
			return err
		}
		if err := c.open(cmd); err != nil {
			return err
		}
		if err := action(cmd, args); err != nil {
			return c.withAdvice(err)
		}
		return c.out.err
	}
}

// refuseEmpty catches a script's variable that was never set. Only domains and the Host header of a health check may be empty.
func refuseEmpty(flags *pflag.FlagSet, args []string) (err error) {
	if i := slices.Index(args, ""); i >= 0 {
		return fmt.Errorf("argument %d is empty", i+1)
	}
	flags.Visit(func(flag *pflag.Flag) {
		values := []string{flag.Value.String()}
		if list, isList := flag.Value.(pflag.SliceValue); isList {
			values = list.GetSlice()
		}
		if slices.Contains(values, "") && flag.Name != "domain" && flag.Name != "health-host" {
			err = fmt.Errorf("--%s is empty", flag.Name)
		}
	})
	return err
}

func (c *console) open(cmd *cobra.Command) error {
	config, err := settings.Load[Config]()
	if err != nil {
		return err
	}
	config.URL = cmp.Or(c.url, config.URL)
	c.out, c.stderr = newScreen(cmd.OutOrStdout()), newScreen(cmd.ErrOrStderr())
	c.api, err = newAPIClient(config)
	if errors.Is(err, errBadURL) && c.url != "" {
		return fmt.Errorf("--url %w", err)
	} else if errors.Is(err, errBadURL) {
		return fmt.Errorf("BALLAST_URL %w", err)
	}
	return err
}

func (c *console) addJSONFlag(command *cobra.Command) *cobra.Command {
	command.Flags().BoolVar(&c.json, "json", false, "print the answer as JSON")
	return command
}

// withAdvice adds what to do about a failed call.
func (c *console) withAdvice(err error) error {
	failed, isCall := errors.AsType[callError](err)
	if !isCall || !failed.toBallast {
		return err
	}
	switch status, answered := errors.AsType[statusError](err); {
	case neverSent(err):
		return fmt.Errorf("%w\nIs Ballast running there? Start it with `ballast serve`, or set BALLAST_URL", err)
	case answered && status.message == "":
		return fmt.Errorf("%w\nThat answer is not Ballast's. BALLAST_URL must be the address of `ballast serve` or `ballast ingest`, which is their "+
			"BALLAST_HTTP_ADDR and not the port for traffic", err)
	case answered && status.code == http.StatusGatewayTimeout:
		return fmt.Errorf("%w\nTry again; if it lasts, see the log of ingest and of NATS", err)
	default:
		return err
	}
}

// show prints the answer to a call, as JSON or for a person.
func show[Answer any](c *console, answer Answer, err error, forPerson func(Answer)) error {
	switch {
	case err != nil:
	case c.json:
		printJSON(c.out, answer, "  ")
	default:
		forPerson(answer)
	}
	return err
}
