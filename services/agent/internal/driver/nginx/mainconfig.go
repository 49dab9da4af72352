package nginx

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"path"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/nginx/lua"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// configure settles the features, and renders the main file. The module may be nil.
func (m *managed) configure(cfg filedriver.Config, module *lua.Module, logsOutcomes bool) (err error) {
	shipped, https := !cfg.Baragon.HasTemplates(), cfg.TLSAddr != ""
	m.features = features{
		lua: module != nil, outcomes: logsOutcomes, accessLog: cfg.AccessLog != nil, https: https,
		grpc: m.build.hasGRPC(), http2: https || shipped && m.build.hasHTTP2Directive(),
	}
	if https {
		if err := m.setUpHTTPS(cfg.TLSAddr); err != nil {
			return err
		}
	}
	vars := lbr.Options{
		"listen":         m.addr.String(),
		"workers":        m.workers,
		"openFiles":      min(m.openFiles, 1<<16),
		"connections":    min(m.openFiles, 1<<14),
		"versionHost":    versionHost,
		"versionFile":    versionFile,
		"shipped":        shipped,
		"trustedProxies": lists.Map(cfg.TrustedProxies, func(p netip.Prefix) string { return p.Masked().String() }),

		"logs":              m.logDirectives(outcomeFormatName),
		"outcomes":          m.outcomes,
		"outcomeFormat":     outcomeFormat,
		"grpcOutcomeFormat": grpcOutcomeFormat,
		"noMessage":         noMessage,
		"noStatus":          noStatus,
		"accessLog":         m.accessLog,
		"callFormat":        callFormat,
		"unsetVariables":    m.lua || m.accessLog,

		"https":            https,
		"certDir":          certDir,
		"certMapFile":      certMapFile,
		"http2":            m.http2,
		"shortConnections": m.hasLateConnections() && !m.lua && m.build.isAtLeast(1, 19, 10),
	}
	if m.lua {
		settings := lua.Settings{H2C: m.grpc, HTTP2Option: m.build.http2Option(), ClosesLateConnections: m.hasLateConnections()}
		if https {
			settings.CertDir = path.Join(certDir, m.certs.copies[0])
		}
		vars["luaMain"], vars["luaHTTP"] = module.MainConfig(), module.HTTPConfig(settings)
	}
	m.main, err = mainTemplate.Render(context.Background(), template.Settings{}, template.Input{Extra: vars})
	return err
}

func (m *managed) setUpHTTPS(addr string) (err error) {
	if err := m.build.checkHTTPS(); err != nil {
		return err
	}
	if m.tlsAddr, err = process.ListenAddr("nginx", addr); err != nil {
		return fmt.Errorf("BALLAST_PROXY_TLS_ADDR: %w", err)
	}
	if m.tlsAddr == m.addr {
		return fmt.Errorf("BALLAST_PROXY_TLS_ADDR and BALLAST_PROXY_ADDR are both %s", m.addr)
	}
	owner, err := m.build.workerUID()
	m.certs = newCertFolder(m.Dir, owner, m.lua)
	return err
}

// hasLateConnections reports whether [build.keepsLateConnections] applies to any client.
func (m *managed) hasLateConnections() bool { return m.http2 && m.build.keepsLateConnections() }

// takesPlainHTTP2 reports whether `http2 on` applies, which covers every port. HTTP/2 makes drains longer, so without
// HTTPS it is on only for an h2c service.
func (m *managed) takesPlainHTTP2(hasH2C bool) bool {
	return m.build.hasHTTP2Directive() && (m.https || hasH2C)
}

func (m *managed) sharedFiles(services renderedServices) fileset.Files {
	files, listens := fileset.Files{"nginx.conf": m.main}, []string{m.addr.String()}
	if m.certs != nil {
		files[certMapFile] = certMap(m.certHosts)
		listens = append(listens, m.tlsAddr.String()+" ssl"+m.build.http2Option())
	}
	var blocks []string
	hasH2C := false
	for _, s := range services {
		if hasH2C = hasH2C || s.h2c; s.usesLua {
			blocks = append(blocks, s.name)
		}
	}
	files["services.conf"] = indexFile(listens, services, m.lua)
	if m.takesPlainHTTP2(hasH2C) {
		files["services.conf"] += "\nhttp2 on;\n"
	}
	if m.lua {
		maps.Copy(files, lua.SharedFiles(blocks))
	}
	return files
}
