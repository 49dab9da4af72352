package e2e

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestImportsRunOneWay(t *testing.T) {
	t.Parallel()
	const server, client = "github.com/nats-io/nats-server/", "github.com/nats-io/nats.go"
	forbidden := map[string][]string{
		"pkg/":                 {server, "services/"},
		"events":               {server, client, "services/"},
		"services/":            {server, "internal/testenv"},
		"services/ingest":      {"services/worker", "services/agent", "services/healthstats"},
		"services/worker":      {"services/ingest", "services/agent", "services/healthstats"},
		"services/agent":       {"services/ingest", "services/worker", "services/healthstats"},
		"services/healthstats": {"services/ingest", "services/worker", "services/agent"},
	}
	output := goList(t, *source, "-f", `{{.ImportPath}} {{join .Deps " "}}`, "./...")
	for line := range strings.Lines(strings.ReplaceAll(output, module, "")) {
		pkg, deps, _ := strings.Cut(line, " ")
		for prefix, banned := range forbidden {
			for _, dep := range banned {
				if strings.HasPrefix(pkg, prefix) && !strings.HasSuffix(pkg, "test") && strings.Contains(" "+deps, " "+dep) {
					t.Errorf("%s depends on %s", pkg, dep)
				}
			}
		}
	}
}

func TestOnlyItsOwnPackageCompilesGRPC(t *testing.T) {
	t.Parallel()
	output := goList(t, *source, "-f", `{{.ImportPath}} {{join .Deps " "}}`, "./cmd/...", "./events/...", "./pkg/...")
	for line := range strings.Lines(strings.ReplaceAll(output, module, "")) {
		pkg, deps, _ := strings.Cut(line, " ")
		if got, want := strings.Contains(deps, "google.golang.org/grpc"), pkg == "pkg/balancer/grpcfleet"; got != want {
			t.Errorf("%s depends on gRPC: %v, want %v", pkg, got, want)
		}
	}
}

// pureImports lists the outside packages that code without I/O may import, each with a pattern
// for the names that it may use. Any other package or name fails the test.
var pureImports = map[string]string{
	"bytes": ".*", "cmp": ".*", "container/.*": ".*", "crypto/sha256": ".*", "encoding/.*": ".*", "errors": ".*", "hash/.*": ".*",
	"iter": ".*", "maps": ".*", "math.*": ".*", "net/netip": ".*", "net/url": ".*", "reflect": ".*", "regexp": ".*",
	"slices": ".*", "strconv": ".*", "strings": ".*", "sync.*": ".*", "unicode.*": ".*",

	"context":  "Context",
	"fmt":      "Errorf|Sprint.*|Append.*|Fprint.*|Stringer",
	"io":       "EOF|Err.*",
	"net":      "SplitHostPort|JoinHostPort",
	"net/http": "Status.*|Method.*",
	"time":     "Time|Duration|ParseDuration|Unix.*|RFC.*|UTC|.*[sS]econd|Minute|Hour|Now|Since",

	"github.com/cloudevents/sdk-go/v2/event": ".*", "github.com/nats-io/nuid": ".*",
	"github.com/go-json-experiment/json(/v1)?": ".*", "github.com/tailscale/hujson": ".*", "golang.org/x/text/.*": ".*",
}

// readsClock lists the packages without I/O that may read the clock.
var readsClock = []string{"events", "services/agent/internal/proxy/weights"}

func TestCodeThatDecidesDoesNoIO(t *testing.T) {
	t.Parallel()
	// The test also covers every package of the module that these import.
	output := goList(t, *source, "-deps", "-f", `{{.ImportPath}} {{join .GoFiles " "}}`,
		"./services/worker/internal/machine", "./services/agent/internal/reconcile", "./services/agent/internal/proxy/weights",
		"./internal/lb/health", "./internal/lb/aggregate", "./internal/lb/picker", "./internal/lb/rollout", "./internal/request/...",
		"./cmd/ballast/internal/docker/membership")
	// These files decide, in a package whose other files do I/O.
	output += module + "services/healthstats pools.go comparisons.go"
	for line := range strings.Lines(output) {
		names := strings.Fields(line)
		pkg, ours := strings.CutPrefix(names[0], module)
		if !ours {
			continue
		}
		for _, name := range names[1:] {
			code := contentOf(t, filepath.Join(*source, pkg, name))
			for _, use := range impureUses(t, code, slices.Contains(readsClock, pkg)) {
				t.Errorf("%s/%s uses %s", pkg, name, use)
			}
		}
	}
}

// impureUses returns the imports and the imported names in a Go file that pureImports does not allow.
func impureUses(t *testing.T, code string, mayReadClock bool) (uses []string) {
	t.Helper()
	file, err := parser.ParseFile(token.NewFileSet(), "", code, 0)
	if err != nil {
		t.Fatal(err)
	}
	matches := func(pattern, text string) bool { return regexp.MustCompile("^(" + pattern + ")$").MatchString(text) }
	allowed := map[string]string{} // by the name of the import
	for _, spec := range file.Imports {
		imported, names := strings.Trim(spec.Path.Value, `"`), ""
		for pattern, pure := range pureImports {
			if matches(pattern, imported) {
				names = pure
			}
		}
		switch {
		case strings.HasPrefix(imported, module), names == ".*":
		case names == "", spec.Name != nil:
			uses = append(uses, imported)
		default:
			allowed[path.Base(imported)] = names
		}
	}
	for node := range ast.Preorder(file) {
		selector, ok := node.(*ast.SelectorExpr)
		if !ok {
			continue
		}
		pkg, name := fmt.Sprint(selector.X), selector.Sel.Name
		names, limited := allowed[pkg]
		if limited && (!matches(names, name) || !mayReadClock && matches("Now|Since", name)) {
			uses = append(uses, pkg+"."+name)
		}
	}
	return uses
}

func TestIOIsDetected(t *testing.T) {
	t.Parallel()
	const code = `package sample
		import ("fmt"; "log/slog"; "net"; web "net/http"; "os"; "strings"; "time")
		func f(d time.Duration) { fmt.Println(fmt.Sprint(time.Now())); net.Dial(net.JoinHostPort()); time.Sleep(d); strings.Cut() }`
	want := []string{"log/slog", "net/http", "os", "fmt.Println", "time.Now", "net.Dial", "time.Sleep"}
	if got := impureUses(t, code, false); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
