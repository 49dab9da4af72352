package nginx

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

const (
	sslModule   = "--with-http_ssl_module"
	http2Module = "--with-http_v2_module"
)

var versionPattern = regexp.MustCompile(`nginx version: [^/\s]+/(\d+)\.(\d+)\.(\d+)`)

// build is what `nginx -V` says of a program.
type build struct {
	version [3]int
	options []string
}

func readBuild(binary string) (build, error) {
	ctx, cancel := context.WithTimeout(context.Background(), process.LoadTimeout)
	defer cancel()
	output, err := exec.CommandContext(ctx, binary, "-V").CombinedOutput()
	if err != nil {
		return build{}, fmt.Errorf("ask %s how it was built: %w: %.1000s", binary, err, output)
	}
	return parseBuild(string(output)), nil
}

func parseBuild(output string) build {
	b := build{options: strings.Fields(output)}
	if match := versionPattern.FindStringSubmatch(output); match != nil {
		for i, digits := range match[1:] {
			b.version[i], _ = strconv.Atoi(digits)
		}
	}
	return b
}

func (b build) has(option string) bool { return slices.Contains(b.options, option) }

func (b build) isAtLeast(version ...int) bool { return slices.Compare(b.version[:], version) >= 0 }

// checkHTTPS returns why this nginx cannot serve HTTPS with HTTP/2, or nil.
func (b build) checkHTTPS() error {
	for _, module := range []string{sslModule, http2Module} {
		if !b.has(module) {
			return fmt.Errorf("BALLAST_PROXY_CERT_DIR needs an nginx that was built %s, and this one was not", module)
		}
	}
	return nil
}

func (b build) hasGRPC() bool { return b.has(http2Module) && !b.has("--without-http_grpc_module") }

// hasHTTP2Directive reports whether `http2 on` has replaced the option of listen. It lets one port take both protocols without TLS.
func (b build) hasHTTP2Directive() bool { return b.has(http2Module) && b.isAtLeast(1, 25, 1) }

// http2Option returns what makes a listen directive take HTTP/2.
func (b build) http2Option() string {
	if b.hasHTTP2Directive() {
		return ""
	}
	return " http2"
}

// keepsLateConnections reports whether an old worker goes on taking calls on an HTTP/2 connection that was still being
// set up at the reload.
func (b build) keepsLateConnections() bool { return !b.isAtLeast(1, 27, 1) }

// workerUID returns the user that the workers run as.
func (b build) workerUID() (int, error) {
	if os.Geteuid() != 0 {
		return os.Geteuid(), nil
	}
	var name string
	for _, option := range b.options {
		if value, ok := strings.CutPrefix(option, "--user="); ok {
			name = strings.Trim(value, `'"`)
		}
	}
	account, err := user.Lookup(cmp.Or(name, "nobody"))
	if err != nil {
		return 0, fmt.Errorf("find the user of nginx's workers, who must read the keys: %w", err)
	}
	return strconv.Atoi(account.Uid)
}
