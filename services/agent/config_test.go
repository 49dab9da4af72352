package agent

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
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

func TestTrustedProxies(t *testing.T) {
	for entries, want := range map[string]string{
		"":                            "[]",
		"10.0.0.0/8, 192.0.2.7,":      "[10.0.0.0/8 192.0.2.7/32]",
		"::1,2001:db8::/32,0.0.0.0/0": "[::1/128 2001:db8::/32 0.0.0.0/0]",
		"10.0.0.0/8,lb.test":          `has "lb.test": each entry must be an IP address or a range`,
		"10.0.0.0/33":                 "must be an IP address or a range",
		"10.0.0.1:80":                 "must be an IP address or a range",
		"10.0.0.1 10.0.0.2":           "must be an IP address or a range",
		"fe80::1%eth0":                "must be an IP address or a range",
		"::ffff:10.0.0.1":             "write it as IPv4, with 10.0.0.1",
		"10.1.2.3/8":                  "write 10.1.2.3 for the one address, or 10.0.0.0/8 for the range",
	} {
		ranges, err := (&Config{TrustedProxies: strings.Split(entries, ",")}).trustedRanges()
		got := fmt.Sprint(ranges)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q gives %s, want %s", entries, got, want)
		}
	}
}
