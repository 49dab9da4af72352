// Package lua is a balancer that runs inside nginx's Lua module, and the agent's side of it. It changes a service's
// nodes with no reload, and counts their open calls.
package lua

import (
	"context"
	_ "embed"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"text/template"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/unixsock"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

const (
	moduleFile = "ngx_http_lua_module.so"
	// kitFile is the development kit, which the Lua module needs unless nginx has it built in.
	kitFile = "ndk_http_module.so"

	scriptFile     = "balancer.lua"
	certScriptFile = "certificates.lua"
	findTimeout    = 10 * time.Second
)

var (
	//go:embed balancer.lua
	script string
	//go:embed certificates.lua
	certScript string
	//go:embed http.conf
	httpConfig   string
	httpTemplate = template.Must(template.New("http.conf").Parse(httpConfig))

	buildOption = regexp.MustCompile(`--(prefix|modules-path)=(\S+)`)
)

// Module is a Lua module that an nginx can run the balancer in.
type Module struct {
	// files is empty if the module is built in.
	files []string
	// root is / unless nginx was unpacked, and not installed.
	root string
}

// Find returns the module of an nginx, once it has run the balancer in dir. Its error says why there is none to use.
func Find(binary, dir string) (*Module, error) {
	ctx, cancel := context.WithTimeout(context.Background(), findTimeout)
	defer cancel()
	m, err := locate(ctx, binary)
	if err != nil {
		return nil, err
	}
	if err := m.try(ctx, binary, dir); err != nil {
		return nil, fmt.Errorf("nginx's Lua module does not work here: %w", err)
	}
	return m, nil
}

func locate(ctx context.Context, binary string) (*Module, error) {
	build, err := exec.CommandContext(ctx, binary, "-V").CombinedOutput()
	if err != nil {
		return nil, fmt.Errorf("ask nginx how it was built: %w", err)
	}
	options := map[string]string{"prefix": "/usr/local/nginx"}
	for _, match := range buildOption.FindAllStringSubmatch(string(build), -1) {
		options[match[1]] = match[2]
	}
	folder, ok := options["modules-path"]
	if !ok {
		folder = filepath.Join(options["prefix"], "modules")
	}
	target, err := filepath.EvalSymlinks(binary)
	if err != nil {
		return nil, err
	}
	// An unpacked package has its modules where they would be installed, beneath the folder that holds its usr/sbin.
	for _, root := range []string{filepath.Join(target, "..", "..", ".."), "/"} {
		module := filepath.Join(root, folder, moduleFile)
		files := slices.DeleteFunc([]string{filepath.Join(root, folder, kitFile), module}, isMissing)
		if slices.Contains(files, module) {
			return &Module{files: files, root: root}, nil
		}
	}
	if strings.Contains(string(build), "lua") {
		return &Module{root: "/"}, nil
	}
	return nil, fmt.Errorf("%s has no %s; on Debian, install libnginx-mod-http-lua", folder, moduleFile)
}

func isMissing(path string) bool {
	_, err := os.Stat(path)
	return err != nil
}

// try runs nginx until it has loaded the balancer, since `nginx -t` runs no Lua. It also makes a socket, which not every
// file system can hold.
func (m *Module) try(ctx context.Context, binary, parent string) error {
	if err := os.MkdirAll(parent, 0o755); err != nil {
		return err
	}
	dir, err := os.MkdirTemp(parent, "lua-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	config := fmt.Sprintf(`%s
		daemon off; pid nginx.pid; error_log stderr; events {}
		http {
			access_log off; %s
			client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; scgi_temp_path temp; uwsgi_temp_path temp;
			init_by_lua_block { dofile(%q); os.exit(0) }
		}`, m.MainConfig(), m.setup(), scriptFile)
	for name, content := range map[string]string{"nginx.conf": config, scriptFile: script} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			return err
		}
	}
	run := process.Command{Argv: []string{binary, "-e", "stderr", "-p", "./", "-c", "nginx.conf"}, Dir: dir, Timeout: findTimeout}
	if err := run.Run(ctx); err != nil {
		return err
	}
	return unixsock.WithPath(filepath.Join(dir, "socket"), func(path string) error {
		listener, err := net.Listen("unix", path)
		if err != nil {
			return err
		}
		return listener.Close()
	})
}

// MainConfig returns the lines that begin nginx.conf.
func (m *Module) MainConfig() string {
	var lines strings.Builder
	for _, file := range m.files {
		fmt.Fprintf(&lines, "load_module %q;\n", file)
	}
	return lines.String()
}

// Settings is what the lines for nginx's http block depend on.
type Settings struct {
	// CertDir, if set, has a file for each host name and wildcard, and one named * for other clients.
	CertDir string
	// H2C is set if nginx can call upstreams in HTTP/2. HTTP2Option is then what a listen directive needs to take such calls.
	H2C         bool
	HTTP2Option string
	// ClosesLateConnections has old workers end the HTTP/2 connections that nginx itself overlooks at a reload.
	ClosesLateConnections bool
}

// HTTPConfig returns the lines for nginx's http block. Every server block that proxies needs [ServerConfig] too.
func (m *Module) HTTPConfig(settings Settings) string {
	var lines strings.Builder
	_ = httpTemplate.Execute(&lines, settings) // It reads only fields that Settings has.
	return m.setup() + lines.String()
}

// setup sizes the shared memory, of which only the part in use is resident. A new size would empty it at a reload.
func (m *Module) setup() string {
	lines := "    lua_shared_dict ballast_updates 64m;\n    lua_shared_dict ballast_calls 64m;\n"
	if m.root != "/" {
		lines += fmt.Sprintf("    lua_package_path %q;\n", filepath.Join(m.root, "usr/share/lua/5.1/?.lua")+";;")
	}
	return lines
}
