package e2e

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// playDemo runs the demo with no pauses, and checks that it leaves no file and no open port.
// It interrupts the demo at the first line that holds a text, if one is given.
func playDemo(t *testing.T, demo, ballast, interruptAt string) (output string, exitCode int) {
	t.Helper()
	temp := t.TempDir()
	cmd := exec.Command(demo, "-pace", "0", "-ballast", ballast)
	// The demo must keep such a setting from its own Ballast, or its requests would be refused.
	cmd.Env = append(os.Environ(), "TMPDIR="+temp, "GORACE=atexit_sleep_ms=0", "BALLAST_AUTH_KEY=of-another-ballast")
	pipe, err := cmd.StdoutPipe()
	cmd.Stderr = cmd.Stdout
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	var text strings.Builder
	for lines := bufio.NewScanner(pipe); lines.Scan(); {
		fmt.Fprintln(&text, lines.Text())
		if interruptAt != "" && strings.Contains(lines.Text(), interruptAt) {
			_ = cmd.Process.Signal(os.Interrupt)
		}
	}
	_ = cmd.Wait()
	t.Log(text.String())

	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("the demo left %v behind", left)
	}
	for _, link := range regexp.MustCompile(`http://([\d.:]+)/(?:ui/|shop)`).FindAllStringSubmatch(text.String(), -1) {
		if conn, err := net.Dial("tcp", link[1]); err == nil {
			_ = conn.Close()
			t.Errorf("%s is still served", link[0])
		}
	}
	return text.String(), cmd.ProcessState.ExitCode()
}

func TestTheDemo(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	demo, hasty, broken := filepath.Join(dir, "demo"), filepath.Join(dir, "hasty"), filepath.Join(dir, "broken")
	if err := buildTo(demo, "./tools/demo"); err != nil {
		t.Fatal(err)
	}
	for path, script := range map[string]string{
		hasty:  fmt.Sprintf(`BALLAST_DRAIN_TIMEOUT=1ms exec '%s' "$@"`, binary),
		broken: "echo 'out of order' >&2; exit 1",
	} {
		// A file that this process had open for writing could not be run while a child is being forked.
		if err := exec.Command("sh", "-c", `printf '#!/bin/sh\n%s\n' "$1" >"$0" && chmod +x "$0"`, path, script).Run(); err != nil {
			t.Fatal(err)
		}
	}

	for name, c := range map[string]struct {
		ballast, interruptAt string
		exitCode             int
		want                 string
	}{
		"tells its story": {binary, "", 0, `(?s)http://[\d.:]+/ui/.*✓ SUCCESS means live.* 0 of \d{3,} calls failed.*✓ Shed in.*✓ Back in.*` +
			`FAILED in.*✓ Rolled back by itself.*50% +passed.*✓ Rolled out.* 0 of \d{3,} calls failed.*✓ Refused.*has stopped`},
		"is interrupted": {binary, "A rolling deploy", 0, `(?s)^[^✓]*✓[^✓]*has stopped`},
		"catches a lie":  {hasty, "", 1, `The demo failed: (at SUCCESS, v1-. had not finished|a call failed)`},
		"cannot start":   {broken, "", 1, `(?s)The demo failed: ballast has exited.*out of order`},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			output, exitCode := playDemo(t, demo, c.ballast, c.interruptAt)
			if exitCode != c.exitCode || !regexp.MustCompile(c.want).MatchString(output) || strings.Contains(output, "\x1b") {
				t.Errorf("the demo exited with %d; want %d, no colour, and output that matches %s", exitCode, c.exitCode, c.want)
			}
		})
	}
}
