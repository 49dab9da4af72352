package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/cmd/ballast/internal/cli"
	"github.com/ballast-lb/ballast/internal/platform/settings"
	"github.com/ballast-lb/ballast/services/agent"
)

func renderCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "render TEMPLATE REQUEST.json",
		Short: "Print what a Handlebars template gives for a request",
		Long: "Print what a Handlebars template gives for a request, as if its service were new.\n\n" +
			"The agent's settings apply, such as BALLAST_RACK and BALLAST_BARAGON_CONFIG.",
		Example: "  ballast render upstream.hbs request.json",
		Args:    cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			config, err := settings.Load[agent.Config]()
			if err != nil {
				return err
			}
			request, err := cli.ReadRequest(cmd, args[1], "render")
			if err != nil {
				return err
			}
			text, err := agent.Render(cmd.Context(), config, args[0], request)
			if err == nil {
				_, err = fmt.Fprint(cmd.OutOrStdout(), text)
			}
			return err
		},
	}
}
