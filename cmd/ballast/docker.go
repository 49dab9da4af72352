package main

import (
	"slices"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/cmd/ballast/internal/cli"
	"github.com/ballast-lb/ballast/cmd/ballast/internal/docker"
	"github.com/ballast-lb/ballast/internal/platform/settings"
)

const dockerHelp = `

It finds Docker as the docker command does: by DOCKER_HOST, DOCKER_CONTEXT or the current context.

A container's labels:

  ballast.service   required: the service's id
  ballast.port      the container's port; needed unless it exposes exactly one
  ballast.path      the path prefix; / by default
  ballast.domains   the hosts that it answers on, comma-separated; any by default
  ballast.groups    the groups of load balancers, comma-separated; default by default
  ballast.network   which of several networks gives the address
  ballast.options   the service's options, as JSON`

// dockerSettings are those of `ballast docker` that are not every process's.
func dockerSettings() []settings.Setting {
	return slices.Concat(settings.Of[docker.Config](), settings.Of[cli.Config]())
}

// dockerCommand is not among the [serviceCommands], since it is a client of Ballast and no part of `serve`.
func dockerCommand(group string) *cobra.Command {
	var openAPI func() (*cli.API, error)
	command := serviceCommand{
		name: "docker", summary: "Make the labelled containers of a Docker host upstreams", settings: dockerSettings(),
		assemble: func(p *process) error {
			api, err := openAPI()
			if err != nil {
				return err
			}
			return p.addDocker(api)
		},
	}.command()
	openAPI = cli.AddURLFlag(command)
	command.GroupID = group
	command.Long += dockerHelp
	command.Example = "  ballast docker &\n  docker run --detach --label ballast.service=web --label ballast.port=8080 my-image"
	return command
}

func (p *process) addDocker(api *cli.API) error {
	config, err := settings.Load[docker.Config]()
	if err != nil {
		return err
	}
	source, err := docker.New(config, api, p.log)
	if err == nil {
		p.parts, p.checks = append(p.parts, source.Run), append(p.checks, source.Ready)
	}
	return err
}
