package agent

import (
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"

	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/builtin"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/command"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/haproxy"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/nginx"
)

// newDriver starts nothing. The file may be nil.
func newDriver(c Config, file *baragon.Config, agentDir string, log *slog.Logger, meters *meters) (driver.Driver, error) {
	switch {
	case c.ProxyPIDFile != "" && c.Driver != "nginx":
		return nil, errors.New("BALLAST_PROXY_PID_FILE is only for BALLAST_DRIVER=nginx")
	case c.ProxySocket != "" && c.Driver != "haproxy":
		return nil, errors.New("BALLAST_PROXY_SOCKET is only for BALLAST_DRIVER=haproxy")
	}
	dir, settings := filepath.Join(agentDir, c.Driver), c.templateSettings(file)
	switch c.Driver {
	case "builtin":
		if file != nil && file.HasTemplates() {
			log.Warn("the builtin driver uses no templates; set BALLAST_DRIVER to nginx, haproxy or command", "file", c.BaragonConfig)
		}
		return builtin.New(builtin.Config{Addr: c.ProxyAddr, Policy: c.Policy, OnCall: meters.countCall}, log), nil
	case "nginx":
		return nginx.New(nginx.Config{
			Binary: c.ProxyBinary, Addr: c.ProxyAddr, Dir: dir, PIDFile: c.ProxyPIDFile, Weights: c.ProxyWeights,
			Baragon: file, Settings: settings, OnReload: meters.countReload,
		}, log)
	case "haproxy":
		return haproxy.New(haproxy.Config{
			Binary: c.ProxyBinary, Addr: c.ProxyAddr, Dir: dir, Socket: c.ProxySocket, Weights: c.ProxyWeights,
			Baragon: file, Settings: settings, OnReload: meters.countReload,
		}, log)
	case "command":
		return command.New(command.Config{
			Dir: dir, Baragon: file, Settings: settings, OnReload: meters.countReload,
		}, log)
	default:
		return nil, fmt.Errorf("BALLAST_DRIVER is %q: it must be builtin, nginx, haproxy or command", c.Driver)
	}
}
