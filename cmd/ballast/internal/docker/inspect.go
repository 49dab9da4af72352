package docker

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/netip"
	"strconv"
	"strings"
	"time"

	cerrdefs "github.com/containerd/errdefs"
	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/network"
	"github.com/moby/moby/client"

	"github.com/ballast-lb/ballast/cmd/ballast/internal/docker/membership"
)

// defaultStopTimeout is Docker's.
const defaultStopTimeout = 10 * time.Second

// inspect returns nil for a container that does not exist.
func inspect(ctx context.Context, docker *client.Client, id string) (*membership.Container, error) {
	ctx, cancel := context.WithTimeout(ctx, dockerTimeout)
	defer cancel()
	found, err := inspectOne(ctx, docker, id)
	if found == nil {
		return nil, err
	}
	c := containerOf(found)
	if mode := found.HostConfig.NetworkMode; mode.IsContainer() && c.Running {
		// It has the addresses and the published ports of the container whose network it shares.
		if found, err = inspectOne(ctx, docker, mode.ConnectedContainer()); found == nil {
			return &c, err
		}
		shared := containerOf(found)
		c.HostNetwork, c.Networks = shared.HostNetwork, shared.Networks
		maps.Copy(c.Ports, shared.Ports)
	}
	return &c, nil
}

func inspectOne(ctx context.Context, docker *client.Client, id string) (*container.InspectResponse, error) {
	result, err := docker.ContainerInspect(ctx, id, client.ContainerInspectOptions{})
	switch found := &result.Container; {
	// A proxy in front of the socket may give a 404 of its own, which says nothing of the container.
	case cerrdefs.IsNotFound(err) && strings.Contains(strings.ToLower(err.Error()), "no such container"):
		return nil, nil
	case err != nil:
		return nil, err
	case found.State == nil || found.Config == nil || found.HostConfig == nil || found.NetworkSettings == nil:
		return nil, errors.New("the answer does not describe a container")
	default:
		return found, nil
	}
}

func containerOf(found *container.InspectResponse) membership.Container {
	state, config := found.State, found.Config
	c := membership.Container{
		ID: found.ID, Name: strings.TrimPrefix(found.Name, "/"), Labels: config.Labels,
		Running: state.Running, Paused: state.Paused, Restarting: state.Restarting,
		Unhealthy:   state.Health != nil && (state.Health.Status == container.Starting || state.Health.Status == container.Unhealthy),
		AutoRestart: !found.HostConfig.RestartPolicy.IsNone(), StopSignal: config.StopSignal, StopTimeout: defaultStopTimeout,
		HostNetwork: found.HostConfig.NetworkMode.IsHost(), Networks: map[string]netip.Addr{}, Ports: map[uint16][]netip.AddrPort{},
	}
	// A time that cannot be read stays zero, which is before every event.
	c.Created, _ = time.Parse(time.RFC3339Nano, found.Created)
	c.Started, _ = time.Parse(time.RFC3339Nano, state.StartedAt)
	if config.StopTimeout != nil {
		c.StopTimeout = time.Duration(*config.StopTimeout) * time.Second
	}
	for name, attached := range found.NetworkSettings.Networks {
		if attached == nil {
			continue
		}
		if ip := cmp.Or(attached.IPAddress, attached.GlobalIPv6Address); ip.IsValid() {
			c.Networks[name] = ip
		}
	}
	for port := range config.ExposedPorts {
		if port.Proto() == network.TCP {
			c.Ports[port.Num()] = nil
		}
	}
	for port, bindings := range found.NetworkSettings.Ports {
		if port.Proto() == network.TCP {
			c.Ports[port.Num()] = published(bindings)
		}
	}
	return c
}

func published(bindings []network.PortBinding) (at []netip.AddrPort) {
	for _, binding := range bindings {
		if port, err := strconv.ParseUint(binding.HostPort, 10, 16); err == nil && port != 0 {
			at = append(at, netip.AddrPortFrom(cmp.Or(binding.HostIP, netip.IPv4Unspecified()), uint16(port)))
		}
	}
	return at
}
