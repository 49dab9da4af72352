package baragon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

// Commands is a proxy that someone else runs, known only by the file's two commands. It is a [fileset.Proxy].
type Commands struct{ file *Config }

// Commands returns an error unless there is a file, and it says all that it takes to drive such a proxy.
func (c *Config) Commands() (Commands, error) {
	var missing string
	switch {
	case c == nil:
		return Commands{}, errors.New("for a proxy that the agent does not run, set BALLAST_BARAGON_CONFIG to a file with its templates, folder and commands")
	case c.RootPath == "":
		missing = "loadBalancerConfig.rootPath"
	case len(c.CheckCommand) == 0:
		missing = "loadBalancerConfig.checkConfigCommand"
	case len(c.ReloadCommand) == 0:
		missing = "loadBalancerConfig.reloadConfigCommand"
	case !c.HasTemplates():
		missing = "templates"
	default:
		return Commands{c}, nil
	}
	return Commands{}, fmt.Errorf("%s: %s is missing", c.path, missing)
}

// Timeout bounds each command.
func (c Commands) Timeout() time.Duration { return c.file.CommandTimeout }

// Check runs the check command.
func (c Commands) Check(ctx context.Context) error {
	return process.Command{Argv: c.file.CheckCommand, Timeout: c.Timeout()}.Run(ctx)
}

// Reload lets the command finish even if ctx ends. One that fails may still have reached the proxy.
func (c Commands) Reload(ctx context.Context) error {
	reload := process.Command{Argv: c.file.ReloadCommand, Timeout: c.Timeout()}
	if err := reload.Run(context.WithoutCancel(ctx)); err != nil {
		return fmt.Errorf("%w: %w", fileset.ErrReloadUncertain, err)
	}
	return nil
}
