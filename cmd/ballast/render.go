package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/intake"
	"github.com/ballast-lb/ballast/internal/settings"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent"
)

func renderCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "render TEMPLATE REQUEST.json",
		Short: "Print what a Handlebars template gives for a request",
		Long: "Print what a Handlebars template gives for a request, as if its service were new.\n\n" +
			"The agent's settings apply, such as BALLAST_RACK and BALLAST_BARAGON_CONFIG.",
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			config, err := settings.Load[agent.Config]()
			if err != nil {
				return err
			}
			request, err := readRequestFile(cmd, args[1])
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

func readRequestFile(cmd *cobra.Command, path string) (lbr.Request, error) {
	body, err := os.ReadFile(path)
	if err != nil {
		return lbr.Request{}, err
	}
	reading, err := intake.Read(body)
	if err != nil {
		return lbr.Request{}, fmt.Errorf("%s: %w", path, err)
	}
	if reading.Refusal != nil {
		return lbr.Request{}, fmt.Errorf("%s: %s", path, reading.Refusal.Reason)
	}
	for _, warning := range reading.Warnings {
		cmd.PrintErrf("%s: %s\n", path, warning)
	}
	return reading.Request, nil
}
