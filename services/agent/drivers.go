package agent

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/builtin"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/command"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/haproxy"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/nginx"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

// newDriver returns the configured driver, not yet started. It is the only code that knows drivers by name. The
// file may be nil.
func (a *Agent) newDriver(file *baragon.Config) (driver.Driver, error) {
	c, log, metrics := a.config, a.log, a.metrics
	switch {
	case c.ProxyPIDFile != "" && c.Driver != "nginx":
		return nil, errors.New("BALLAST_PROXY_PID_FILE is only for BALLAST_DRIVER=nginx")
	case c.ProxySocket != "" && c.Driver != "haproxy":
		return nil, errors.New("BALLAST_PROXY_SOCKET is only for BALLAST_DRIVER=haproxy")
	}
	trusted, err := c.trustedRanges()
	if err != nil {
		return nil, err
	}
	cfg := filedriver.Config{
		Dir: filepath.Join(a.dir, c.Driver), Binary: c.ProxyBinary, Addr: c.ProxyAddr, AttachTo: cmp.Or(c.ProxyPIDFile, c.ProxySocket),
		Baragon: file, Settings: c.templateSettings(file), OnReload: metrics.countReload,
		Weights: c.ProxyWeights, NoWeights: c.NoProxyWeights, TrustedProxies: trusted,
		TLSAddr: c.ProxyTLSAddr, AccessLog: a.accessLogger(),
		OnAccessLogLoss: func(calls int) { a.accessLog.Load().CountDropped(calls) },
	}
	switch c.Driver {
	case "builtin":
		if file != nil && file.HasTemplates() {
			log.Warn("the builtin driver uses no templates; set BALLAST_DRIVER to nginx, haproxy or command", "file", c.BaragonConfig)
		}
		return builtin.New(builtin.Config{
			Dir: cfg.Dir, Addr: c.ProxyAddr, TLSAddr: c.ProxyTLSAddr, Policy: c.Policy, TrustedProxies: trusted,
			AccessLog: a.accessLogger(), OnCall: metrics.countCall, OnHold: metrics.held.Add,
		}, log), nil
	case "nginx":
		return nginx.New(cfg, log)
	case "haproxy":
		return haproxy.New(cfg, log)
	case "command":
		return command.New(cfg, log)
	default:
		return nil, fmt.Errorf("BALLAST_DRIVER is %q: it must be builtin, nginx, haproxy or command", c.Driver)
	}
}
