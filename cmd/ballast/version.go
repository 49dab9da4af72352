package main

import (
	"encoding/json"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// version is set by the linker in a release. Otherwise the Go toolchain's is used.
var version string

type build struct {
	Version  string `json:"version"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func thisBuild() build {
	b := build{Version: version, Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH}
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		b.Version = info.Main.Version
	}
	return b
}

func (b build) String() string { return fmt.Sprintf("%s, %s, %s", b.Version, b.Go, b.Platform) }

func versionCommand() *cobra.Command {
	command := &cobra.Command{Use: "version", Short: "Print the version of this binary", Example: "  ballast version --json", Args: cobra.NoArgs}
	asJSON := command.Flags().Bool("json", false, "print the answer as JSON")
	command.RunE = func(cmd *cobra.Command, _ []string) error {
		if *asJSON {
			return json.NewEncoder(cmd.OutOrStdout()).Encode(thisBuild())
		}
		_, err := fmt.Fprintln(cmd.OutOrStdout(), "ballast", thisBuild())
		return err
	}
	return command
}
