// Package membership decides which containers are upstreams, and which requests make Ballast agree. It does no I/O.
package membership

import (
	"net/netip"
	"time"
)

// Container is what Docker reports of one container. Its times are on Docker's clock.
type Container struct {
	ID, Name string
	Labels   map[string]string
	Created  time.Time
	Started  time.Time

	// Running is also set while the container is paused, or waits for its restart policy.
	Running, Paused, Restarting bool
	// Unhealthy is set while the container has a health check and has not passed it.
	Unhealthy bool

	// AutoRestart is set if the container has a restart policy.
	AutoRestart bool
	// StopSignal is a name or a number, and empty for Docker's default.
	StopSignal string
	// StopTimeout is negative if Docker waits for ever.
	StopTimeout time.Duration

	HostNetwork bool
	// Networks holds the container's address on each network, by the network's name.
	Networks map[string]netip.Addr
	// Ports holds each exposed TCP port, with where it is published.
	Ports map[uint16][]netip.AddrPort
}

// status is how far a container is from taking calls. Its value completes the sentence "The container".
type status string

const (
	// unknown is a container that Docker has listed and not yet described.
	unknown   status = "has not been inspected"
	ready     status = "is ready"
	unhealthy status = "is not healthy"
	paused    status = "is paused"
	restarts  status = "is restarting"
	stopping  status = "was told to stop"
	stopped   status = "has stopped"
)

// member is a container as a service sees it.
type member struct {
	id, name string
	created  time.Time
	started  time.Time
	status   status
	// survivor is set on a container that was told to stop, and still runs long after.
	survivor bool
	// mayStopUntil is set on a container that may have been told to stop while no one watched. It is on our clock.
	mayStopUntil time.Time

	labels labels
	// addresses has several only if nothing says which network to use. A fault is then set too.
	addresses []string
	// fault says why the container cannot join.
	fault string
}

// canJoin reports whether nothing about the container itself keeps it out.
func (m member) canJoin() bool { return m.status == ready && m.fault == "" }

// mayRecover reports whether the container is out of service, and no one has asked for that to last.
func (m member) mayRecover() bool {
	return m.status == unhealthy || m.status == paused || m.status == restarts
}

// Notice is something that an operator should know of a container.
type Notice struct {
	Container, Problem string
}
