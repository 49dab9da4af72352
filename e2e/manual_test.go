package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
)

// samples returns a page's blocks of code in a language.
func samples(t *testing.T, page, language string) (blocks []string) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(testenv.Root(), page))
	for _, match := range regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```").FindAllStringSubmatch(string(text), -1) {
		if match[1] == language {
			blocks = append(blocks, match[2])
		}
	}
	if len(blocks) == 0 {
		t.Fatalf("%s has no samples in %q (%v)", page, language, err)
	}
	return blocks
}

// shell runs commands as a reader would, but for the addresses, which are the process's.
func (p *process) shell(dir, commands string) string {
	p.t.Helper()
	here := strings.NewReplacer("127.0.0.1:8080", strings.TrimPrefix(p.URL, "http://"), "127.0.0.1:8000", p.proxy, "bin/ballast", "ballast")
	shell := exec.CommandContext(p.t.Context(), "sh", "-ec", here.Replace(commands))
	shell.Dir = dir
	shell.Env = append(shell.Environ(), "BALLAST_URL="+p.URL, "PATH="+filepath.Dir(binary)+":"+os.Getenv("PATH"), "GORACE=atexit_sleep_ms=0")
	output, err := shell.Output()
	if err != nil {
		p.t.Fatalf("%s\ngave %s, %v", commands, output, err)
	}
	return string(output)
}

func TestTheReadmesCommandsWork(t *testing.T) {
	t.Parallel()
	blocks := samples(t, "README.md", "sh")
	if blocks[0] != "make run\n" {
		t.Fatalf("the first sample is %q", blocks[0])
	}
	output := start(t, "serve").shell(t.TempDir(), strings.Join(blocks[1:], ""))
	if !regexp.MustCompile(`^SUCCESS .*\nok\n.*"loadBalancerState":"SUCCESS"`).MatchString(output) {
		t.Errorf("got %s", output)
	}
}

func TestTheCommandLinePageShowsWhatHappens(t *testing.T) {
	t.Parallel()
	const page = "docs/cli.md"
	serve, dir := start(t, "serve"), t.TempDir()
	serve.shell(dir, samples(t, page, "sh")[0])
	if err := os.WriteFile(filepath.Join(dir, "web.yaml"), []byte(samples(t, page, "yaml")[0]), 0o600); err != nil {
		t.Fatal(err)
	}
	idAndTime := regexp.MustCompile(`\(apply-.*\)`)
	for _, exchange := range strings.Split(samples(t, page, "")[0], "$ ")[1:] {
		command, want, _ := strings.Cut(exchange, "\n")
		if got := serve.shell(dir, command); idAndTime.ReplaceAllString(got, "") != idAndTime.ReplaceAllString(want, "") {
			t.Errorf("%s gave\n%s\nand the page has\n%s", command, got, want)
		}
	}
}

func TestEveryLinkInTheManualLeadsSomewhere(t *testing.T) {
	t.Parallel()
	pages, _ := filepath.Glob(filepath.Join(testenv.Root(), "docs", "*.md"))
	link, heading, dropped := regexp.MustCompile(`\]\(([^)#:]*)(?:#([^)]+))?\)`), regexp.MustCompile(`(?m)^#+ (.*)`), regexp.MustCompile(`[^\w -]`)
	links := 0
	for _, page := range append(pages, filepath.Join(testenv.Root(), "README.md")) {
		text, _ := os.ReadFile(page)
		for _, match := range link.FindAllStringSubmatch(string(text), -1) {
			links++
			target := page
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(page), match[1])
			}
			_, err := os.Stat(target)
			content, _ := os.ReadFile(target)
			found := match[2] == ""
			for _, title := range heading.FindAllStringSubmatch(string(content), -1) {
				found = found || strings.ReplaceAll(dropped.ReplaceAllString(strings.ToLower(title[1]), ""), " ", "-") == match[2]
			}
			if err != nil || !found {
				t.Errorf("%s has a broken link: %s", filepath.Base(page), match[0])
			}
		}
	}
	if links == 0 {
		t.Error("found no link")
	}
}
