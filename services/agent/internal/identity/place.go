package identity

import (
	"fmt"
	"net"
	"os"
	"slices"
	"syscall"

	"github.com/ballast-lb/ballast/services/internal/jskv"
)

// Place is where an agent runs. Its values are only ever compared.
type Place struct {
	// Boot differs between machines, and after each reboot.
	Boot string `json:"boot"`
	// Lock is the device and inode of the folder's lock. Within one boot, a copy of the folder has another.
	Lock string `json:"lock"`
	// Proxy is the kind of proxy that the agent controls.
	Proxy string `json:"proxy"`
	// Address covers the agent's name, the host's IP addresses and the proxy's address.
	Address string `json:"address"`
}

// Here returns the place of this process, which holds the lock at lockPath. proxy holds the settings that choose the proxy.
func Here(lockPath, name, proxyAddr string, proxy ...string) (Place, error) {
	var lock syscall.Stat_t
	if err := syscall.Stat(lockPath, &lock); err != nil {
		return Place{}, fmt.Errorf("read %s: %w", lockPath, err)
	}
	boot, err := bootID()
	if err != nil {
		// This still tells most machines apart.
		boot, _ = os.Hostname()
	}
	return Place{
		Boot: boot, Lock: fmt.Sprint(lock.Dev, ":", lock.Ino), Proxy: jskv.Hash(proxy...),
		Address: jskv.Hash(append(hostIPs(), name, proxyAddr)...),
	}, nil
}

// Socket is equal for two agents of one name whose proxies cannot both be listening.
func (p Place) Socket() string { return jskv.Hash(p.Boot, p.Address) }

// hostIPs leaves out IPv6 addresses if there are others, because temporary ones change every day.
func hostIPs() []string {
	addresses, _ := net.InterfaceAddrs() // Some sandboxes hide them.
	var v4, v6 []string
	for _, address := range addresses {
		switch network, ok := address.(*net.IPNet); {
		case !ok || !network.IP.IsGlobalUnicast():
		case network.IP.To4() != nil:
			v4 = append(v4, network.IP.String())
		default:
			v6 = append(v6, network.IP.String())
		}
	}
	if len(v4) == 0 {
		v4 = v6
	}
	slices.Sort(v4)
	return v4
}

// Free reports whether nothing listens at an address. That a proxy has started there
// does not show this, because a template can make it share the port with one that is running.
func Free(addr string) bool {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return false
	}
	_ = listener.Close()
	return true
}
