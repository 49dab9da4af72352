package template

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// TestSameDirectivesAsJava needs a folder of real templates, NAME.hbs, with what
// Handlebars.java gives for the input below in expected-java/NAME.txt. They are
// other people's texts, so the project has no copy.
func TestSameDirectivesAsJava(t *testing.T) {
	dir := os.Getenv("BALLAST_TEST_TEMPLATES")
	if dir == "" {
		t.Skip("BALLAST_TEST_TEMPLATES names no folder of templates")
	}
	input := Input{
		Service: lbr.Service{
			ID: "My-Svc", BasePath: "/p", Owners: []string{"a@x", "b@x"},
			Options: lbr.Options{"haproxy_port": 18080, "nginxExtraConfigs": []any{"rewrite ^/a(.*) /b/$1 last;"}},
		},
		Upstreams: []lbr.Upstream{{Address: "127.0.0.1:1", RequestID: "r1"}, {Address: "127.0.0.1:2"}, {Address: "127.0.0.1:3", RequestID: "r3"}},
		Time:      time.UnixMilli(0),
	}
	// The Java run had "h" for a hash.
	hash := fmt.Sprintf("%x", sha256.Sum256([]byte(input.Service.ID)))

	paths, _ := filepath.Glob(filepath.Join(dir, "*.hbs"))
	if len(paths) < 10 {
		t.Fatalf("%s holds %d templates, want all ten", dir, len(paths))
	}
	for _, path := range paths {
		name := strings.TrimSuffix(filepath.Base(path), ".hbs")
		t.Run(name, func(t *testing.T) {
			output, err := render(t, readFile(t, path), Settings{}, input)
			if err != nil {
				t.Fatal(err)
			}
			got, want := directives(strings.ReplaceAll(output, hash, "h")), directives(readFile(t, filepath.Join(dir, "expected-java", name+".txt")))
			if !slices.Equal(got, want) {
				t.Errorf("got:\n%s\nwant:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
			}
		})
	}
}

// directives returns the lines without their comments and spacing.
func directives(text string) (lines []string) {
	for line := range strings.Lines(text) {
		line, _, _ = strings.Cut(line, "#")
		if words := strings.Fields(line); len(words) > 0 {
			lines = append(lines, strings.Join(words, " "))
		}
	}
	return lines
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}
