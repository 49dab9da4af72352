package membership

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

const hostAddrSetting = "BALLAST_DOCKER_HOST_ADDR"

// addressesOf returns where a running container takes calls. With several networks to choose from, it returns them all and an error.
func addressesOf(c Container, l labels, hostAddr string) ([]string, error) {
	port, err := portOf(c, l)
	switch {
	case err != nil:
		return nil, err
	case c.HostNetwork && hostAddr == "":
		return nil, errors.New("it is on the host's network, so it has no address of its own; set " + hostAddrSetting)
	case c.HostNetwork:
		return []string{addressAt(hostAddr, port)}, nil
	case hostAddr != "":
		return publishedAt(c, port, hostAddr)
	default:
		return ownAddresses(c, l.network, port)
	}
}

func addressAt(host string, port uint16) string {
	return net.JoinHostPort(host, strconv.Itoa(int(port)))
}

func portOf(c Container, l labels) (uint16, error) {
	switch exposed := slices.Sorted(maps.Keys(c.Ports)); {
	case l.port != 0:
		return l.port, nil
	case len(exposed) == 1:
		return exposed[0], nil
	case len(exposed) == 0:
		return 0, errors.New("it exposes no TCP port, so it needs " + portLabel)
	default:
		return 0, fmt.Errorf("it exposes the TCP ports %v, so it needs %s", exposed[:min(len(exposed), 10)], portLabel)
	}
}

func ownAddresses(c Container, network string, port uint16) (addresses []string, err error) {
	names := slices.Sorted(maps.Keys(c.Networks))
	if len(names) == 0 {
		return nil, errors.New("it has no address on any network")
	}
	if network != "" {
		// Compose puts the project's name before the name in its file.
		for _, name := range []string{network, c.Labels[composeProjectLabel] + "_" + network} {
			if ip, found := c.Networks[name]; found {
				return []string{addressAt(ip.String(), port)}, nil
			}
		}
		return nil, fmt.Errorf("%s is %.80q, and it is only on %s", networkLabel, network, strings.Join(names, ", "))
	}
	for _, name := range names {
		addresses = append(addresses, addressAt(c.Networks[name].String(), port))
	}
	if len(names) > 1 {
		err = fmt.Errorf("it is on the networks %s, so it needs %s", strings.Join(names, ", "), networkLabel)
	}
	return addresses, err
}

// publishedAt picks the binding that calls to the host's address reach. Docker may give IPv4 and IPv6 different random ports.
func publishedAt(c Container, port uint16, hostAddr string) ([]string, error) {
	bindings := slices.SortedFunc(slices.Values(c.Ports[port]), netip.AddrPort.Compare)
	if len(bindings) == 0 {
		return nil, fmt.Errorf("%s is set, and its port %d is not published", hostAddrSetting, port)
	}
	host, _ := netip.ParseAddr(hostAddr) // A name leaves it invalid.
	isName := !host.IsValid()
	for _, binding := range bindings {
		if ip := binding.Addr(); ip == host || ip.IsUnspecified() && (isName || ip.Is4() == host.Is4()) {
			return []string{addressAt(hostAddr, binding.Port())}, nil
		}
	}
	// A port that is bound to another of the host's addresses answers only there.
	for _, binding := range bindings {
		if ip := binding.Addr(); !ip.IsUnspecified() && (!ip.IsLoopback() || host.IsLoopback() || hostAddr == "localhost") {
			return []string{binding.String()}, nil
		}
	}
	return nil, fmt.Errorf("its port %d is published only on %v, which calls to %s do not reach", port, bindings[0], hostAddr)
}
