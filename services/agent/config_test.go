package agent

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

func TestTemplatesSeeTheDefaultDomainOfTheEnvironment(t *testing.T) {
	path := filepath.Join(t.TempDir(), "domain.hbs")
	if err := os.WriteFile(path, []byte("{{agentProperties.domain}}"), 0o600); err != nil {
		t.Fatal(err)
	}
	if got, err := Render(t.Context(), Config{DefaultDomain: "lb.test"}, path, lbr.Request{}); got != "lb.test" {
		t.Errorf("got %q, %v", got, err)
	}
}
