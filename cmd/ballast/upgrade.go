package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/platform/handover"
	"github.com/ballast-lb/ballast/internal/platform/settings"
	"github.com/ballast-lb/ballast/services/agent"
)

const (
	// agentUpgradeLimit leaves the old process time to join again before the worker's default timeout of 20 s.
	agentUpgradeLimit = 15 * time.Second
	// serveUpgradeLimit is longer, because serve also opens the store and reads its requests. Its worker restarts with it.
	serveUpgradeLimit = time.Minute
)

// runUpgradable runs the command's services so that another process can take over from them.
func (v serviceCommand) runUpgradable(ctx context.Context, upgrades <-chan os.Signal, log *slog.Logger, out io.Writer) error {
	config, err := settings.Load[agent.Config]()
	if err != nil {
		return err
	}
	dir, err := controlDir(config.DataDir)
	if err != nil {
		return err
	}
	limit := agentUpgradeLimit
	if v.name == "serve" {
		limit = serveUpgradeLimit
	}
	return handover.Run(ctx, handover.Config{
		Dir: dir, Limit: limit, Upgrades: upgrades, Log: log,
		// With any other of these, the new process would be another agent, and could not count the old one's calls.
		Role: fmt.Sprintf("%q", []string{v.name, config.Group, config.Driver, config.ProxyPIDFile, config.ProxySocket}),
		Check: func() error {
			p := newProcess(ctx, slog.New(slog.DiscardHandler), io.Discard)
			p.dryRun = true
			return v.open(p)
		},
		Open: func(ctx context.Context) (handover.Services, error) {
			p := newProcess(ctx, log, out)
			return p, v.open(p)
		},
	})
}

func controlDir(dataDir string) (string, error) {
	return filepath.Abs(filepath.Join(dataDir, "agent", "handover"))
}

// checkAgentFiles tries the files that an agent opens only once it runs.
func checkAgentFiles(config agent.Config) error {
	if config.ProxyCertDir != "" {
		if _, err := os.ReadDir(config.ProxyCertDir); err != nil {
			return fmt.Errorf("BALLAST_PROXY_CERT_DIR: %w", err)
		}
	}
	if config.AccessLog == "" || config.AccessLog == "-" {
		return nil
	}
	file, err := os.OpenFile(config.AccessLog, os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o640)
	if err != nil {
		return fmt.Errorf("BALLAST_ACCESS_LOG: %w", err)
	}
	return file.Close()
}

// Status implements [handover.Services].
func (p *process) Status() handover.Status {
	return handover.Status{Ready: p.ready() == nil, Joined: p.agent.Joined() == nil}
}

// ServeConn implements [handover.Services].
func (p *process) ServeConn(conn net.Conn) { p.port.server.ServeConn(conn) }

type upgradeConfig struct {
	DataDir string `envconfig:"BALLAST_DATA_DIR" default:"ballast-data" desc:"the data folder of the process to upgrade"`
}

func upgradeCommand(group string) *cobra.Command {
	const summary = "Replace this host's agent or serve with the binary on disk, and wait for the result"
	return &cobra.Command{
		Use:     "upgrade",
		Short:   summary,
		GroupID: group,
		Long: summary + ".\n\nIt does what SIGUSR2 does. No call fails, and if the new binary does not come up, the old one serves on.\n" +
			"Run it as root or as the process's user.\n\nSettings come from the environment:\n\n" + settings.Describe(settings.Of[upgradeConfig]()),
		Example: "  BALLAST_DATA_DIR=/var/lib/ballast-agent ballast upgrade",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return upgrade(cmd.Context(), cmd.OutOrStdout()) },
	}
}

func upgrade(ctx context.Context, out io.Writer) error {
	config, err := settings.Load[upgradeConfig]()
	if err != nil {
		return err
	}
	dir, err := controlDir(config.DataDir)
	if err != nil {
		return err
	}
	pid, err := handover.Upgrade(ctx, dir)
	switch {
	case errors.Is(err, handover.ErrNotRunning):
		return fmt.Errorf("no agent or serve that can be upgraded is running on %s; set BALLAST_DATA_DIR to its data folder", config.DataDir)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("permission denied in %s; run this as root or as the process's user", config.DataDir)
	case err != nil:
		return fmt.Errorf("the upgrade failed: %w", err)
	}
	_, err = fmt.Fprintf(out, "Upgraded. Process %d now serves.\n", pid)
	return err
}
