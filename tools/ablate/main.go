// Ablate removes each term of the default policy in turn, and prints what a
// scenario shows with the term and without it. Run it in the module's root.
//
// It rebuilds itself over edited copies of the source, so the policy needs no
// switches for it.
package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/internal/lb/sim"
)

const seeds = 5

func main() {
	only := flag.String("term", "", "remove only the term of this `name`")
	measured := flag.String("measure", "", "only print the figure that the term of this `name` is judged by")
	flag.Parse()

	if err := run(os.Stdout, *only, *measured); err != nil {
		fmt.Fprintln(os.Stderr, "ablate:", err)
		os.Exit(1)
	}
}

func run(out io.Writer, only, measured string) error {
	chosen := terms()
	if name := only + measured; name != "" {
		if chosen = slices.DeleteFunc(chosen, func(t term) bool { return t.name != name }); len(chosen) == 0 {
			return fmt.Errorf("no term is named %q", name)
		}
	}
	if measured != "" {
		figure, err := chosen[0].measure()
		fmt.Fprint(out, figure)
		return err
	}

	fmt.Fprint(out, "| Term | Scenario | Timeout | Client | Figure | With | Without |\n|---|---|---|---|---|--:|--:|\n")
	for _, t := range chosen {
		with, err := t.measure()
		if err != nil {
			return err
		}
		without, err := t.measureWithout()
		if err != nil {
			return fmt.Errorf("without %s: %w", t.name, err)
		}
		fmt.Fprintf(out, "| %s | %s | %v | %s | %s | %s | %s |\n", t.name, t.scenario, t.timeout, t.algorithm, t.figure.name, with, without)
	}
	return nil
}

// measure returns the term's figure under the policy that this program was built with.
func (t term) measure() (string, error) {
	scenario, err := sim.Find(t.scenario)
	if err != nil {
		return "", err
	}
	algorithm, err := sim.FindAlgorithm(t.algorithm)
	if err != nil {
		return "", err
	}
	result := sim.Mean(scenario.At(t.timeout), algorithm, seeds)
	return strings.Replace(fmt.Sprintf(t.figure.format, t.figure.of(result)), "+Inf", "never", 1), nil
}

func (t term) measureWithout() (string, error) {
	source, err := t.remove(".")
	if err != nil {
		return "", err
	}
	folder, err := os.MkdirTemp("", "ablate")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(folder)

	edited, overlay := filepath.Join(folder, "edited.go"), filepath.Join(folder, "overlay.json")
	replacements, err := json.Marshal(struct{ Replace map[string]string }{map[string]string{t.path("."): edited}})
	if err != nil {
		return "", err
	}
	for name, content := range map[string][]byte{edited: source, overlay: replacements} {
		if err := os.WriteFile(name, content, 0o600); err != nil {
			return "", err
		}
	}
	cmd := exec.Command("go", "run", "-overlay", overlay, "./tools/ablate", "-measure", t.name)
	cmd.Stderr = os.Stderr
	figure, err := cmd.Output()
	return string(figure), err
}

func (t term) path(root string) string { return filepath.Join(root, "internal", "lb", t.file) }

// remove returns the term's file without the term.
func (t term) remove(root string) ([]byte, error) {
	source, err := os.ReadFile(t.path(root))
	if err != nil {
		return nil, err
	}
	if count := strings.Count(string(source), t.code); count != 1 {
		return nil, fmt.Errorf("%s holds %q %d times, not once", t.path(root), t.code, count)
	}
	return []byte(strings.Replace(string(source), t.code, t.replacement, 1)), nil
}
