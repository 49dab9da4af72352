package main

import (
	"context"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/cmd/ballast/internal/cli"
	"github.com/ballast-lb/ballast/internal/platform/natsconn"
	"github.com/ballast-lb/ballast/internal/platform/settings"
	"github.com/ballast-lb/ballast/services/agent"
	"github.com/ballast-lb/ballast/services/healthstats"
	"github.com/ballast-lb/ballast/services/ingest"
	"github.com/ballast-lb/ballast/services/worker"
)

// serviceCommand is a command that runs services until it is stopped.
type serviceCommand struct {
	name, summary string
	// httpAddr is the default of BALLAST_HTTP_ADDR.
	httpAddr string
	settings []settings.Setting
	// assemble adds the command's services to the process.
	assemble func(*process) error
}

func serviceCommands() []serviceCommand {
	client, server := settings.Of[natsconn.Config](), settings.Of[natsServerConfig]()
	exposure := settings.Of[exposureConfig]()
	ingests, workers := settings.Of[ingest.Config](), settings.Of[worker.Config]()
	agents, stats := settings.Of[agent.Config](), settings.Of[healthstats.Config]()
	return []serviceCommand{
		{
			"serve", "Run everything in one process, with an embedded NATS server", "127.0.0.1:8080",
			slices.Concat(client, server, exposure, ingests, agents, workers, stats), (*process).addAllServices,
		},
		{"ingest", "Take requests over HTTP and NATS", "127.0.0.1:8080", slices.Concat(client, exposure, ingests), (*process).addIngest},
		{"worker", "Process requests, as the leader or a standby", "127.0.0.1:8081", slices.Concat(client, workers), (*process).addWorker},
		{"agent", "Run one load balancer", "127.0.0.1:8082", slices.Concat(client, agents), (*process).addAgent},
		{"health-stats", "Turn call outcomes into node weights, as the leader or a standby", "127.0.0.1:8083", slices.Concat(client, stats), (*process).addHealthStats},
		{"nats", "Run a NATS server with the settings that Ballast needs", "", slices.Concat(server, exposure), (*process).addNATSServer},
	}
}

func (v serviceCommand) command() *cobra.Command {
	return &cobra.Command{
		Use:   v.name,
		Short: v.summary,
		Long:  v.summary + ".\n\nSettings come from the environment:\n\n" + settings.Describe(v.allSettings()),
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			tuneGC()
			return v.run(cmd.Context(), cmd.OutOrStdout())
		},
	}
}

func (v serviceCommand) run(ctx context.Context, out io.Writer) error {
	upgrades := make(chan os.Signal, 1)
	signal.Notify(upgrades, syscall.SIGUSR2)
	config, err := settings.Load[processConfig]()
	if err != nil {
		return err
	}
	log := newLogger(config.LogLevel)
	for _, name := range unknownSettings(os.Environ()) {
		log.Warn("ignoring an unknown setting; --help lists the settings", "name", name)
	}
	if v.name == "agent" || v.name == "serve" {
		return v.runUpgradable(ctx, upgrades, log, out)
	}
	go func() {
		for range upgrades {
			log.Warn("ignoring SIGUSR2, which upgrades only agent and serve; restart this process instead")
		}
	}()
	p := newProcess(ctx, log, out)
	if err := v.open(p); err != nil {
		return err
	}
	return p.Run(ctx)
}

// open gives a process its port and the command's services. It closes the process after an error.
func (v serviceCommand) open(p *process) error {
	err := p.listen(v.httpAddr)
	if err == nil {
		err = v.assemble(p)
	}
	if err != nil {
		p.close()
	}
	return err
}

// allSettings names each setting once, though several parts may read it.
func (v serviceCommand) allSettings() []settings.Setting {
	var all []settings.Setting
	for _, setting := range slices.Concat(settings.Of[processConfig](), v.settings) {
		if setting.Name == "BALLAST_HTTP_ADDR" {
			setting.Default = v.httpAddr
		}
		if !slices.ContainsFunc(all, func(s settings.Setting) bool { return s.Name == setting.Name }) {
			all = append(all, setting)
		}
	}
	return all
}

// unknownSettings returns the variables that look like Ballast's and that no command reads.
func unknownSettings(environment []string) []string {
	known := map[string]bool{}
	for _, command := range serviceCommands() {
		for _, setting := range command.allSettings() {
			known[setting.Name], known[setting.FileName()] = true, true
		}
	}
	for _, setting := range slices.Concat(settings.Of[cli.Config](), dockerSettings()) {
		known[setting.Name] = true
	}
	var unknown []string
	for _, variable := range environment {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "BALLAST_") && !known[name] {
			unknown = append(unknown, name)
		}
	}
	return unknown
}
