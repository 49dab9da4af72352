package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
)

func TestEveryCommandRefusesAHugeFile(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	var keys strings.Builder
	for i := range 300_000 {
		fmt.Fprintf(&keys, "k%d: 1\n", i)
	}
	for name, text := range map[string]string{
		"list.yaml": "addUpstreams:\n" + strings.Repeat("- a:1\n", 1<<20), "keys.yaml": keys.String(),
		"list.json": "[" + strings.Repeat("1,", 300_000) + "1]", "sparse.json": "", "small.hbs": "x",
		"small.yaml": "loadBalancerService: {serviceId: web, serviceBasePath: /, loadBalancerGroups: [default]}",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if err := os.Truncate(filepath.Join(dir, "sparse.json"), 1<<30); err != nil {
		t.Fatal(err)
	}
	const tooLarge, tooMany = "list.yaml: it is larger than the limit of 4 MiB", "keys.yaml:250001: the file has more than 250000 values"
	for _, c := range [][2]string{
		{"plan list.yaml", tooLarge},
		{"plan keys.yaml", tooMany},
		{"apply keys.yaml", tooMany},
		{"apply - < list.yaml", "standard input: it is larger than the limit of 4 MiB"},
		{"render list.yaml small.yaml", tooLarge},
		{"render small.hbs keys.yaml", tooMany},
		{"import sparse.json", "sparse.json: it is larger than the limit of 256 MiB"},
		{"import list.json", "more than 200000 services"},
	} {
		command := exec.CommandContext(t.Context(), "sh", "-c", `"$0" `+c[0], binary)
		command.Dir, command.Env = dir, []string{"GORACE=atexit_sleep_ms=0", "BALLAST_URL=http://" + testenv.FreeAddr(t)}
		if output, err := command.CombinedOutput(); err == nil || !strings.Contains(string(output), c[1]) {
			t.Errorf("ballast %s gave %.300s (%v), want %q", c[0], output, err, c[1])
		}
	}
	prepare(t, "agent", "BALLAST_BARAGON_CONFIG="+filepath.Join(dir, "list.yaml")).refuses(tooLarge)
	prepare(t, "agent", "BALLAST_BARAGON_CONFIG="+filepath.Join(dir, "keys.yaml")).refuses(tooMany)
}
