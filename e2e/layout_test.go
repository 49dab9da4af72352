package e2e

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
)

func TestImportsRunOneWay(t *testing.T) {
	t.Parallel()
	const server, client = "github.com/nats-io/nats-server/", "github.com/nats-io/nats.go"
	forbidden := map[string][]string{
		"pkg/":                              {server, "services/"},
		"events":                            {server, client, "services/"},
		"services/":                         {server, "internal/testenv"},
		"services/ingest":                   {"services/worker", "services/agent", "services/healthstats"},
		"services/worker":                   {"services/ingest", "services/agent", "services/healthstats"},
		"services/agent":                    {"services/ingest", "services/worker", "services/healthstats"},
		"services/healthstats":              {"services/ingest", "services/worker", "services/agent"},
		"services/worker/internal/machine":  {client},
		"services/agent/internal/reconcile": {client},
	}
	list := exec.CommandContext(t.Context(), "go", "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`, "./...")
	list.Dir = testenv.Root()
	output, err := list.Output()
	if err != nil || !strings.Contains(string(output), module+"services/worker/internal/machine ") {
		t.Fatalf("go list gave %v", err)
	}
	for line := range strings.Lines(strings.ReplaceAll(string(output), module, "")) {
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
