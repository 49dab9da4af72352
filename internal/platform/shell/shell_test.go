package shell

import (
	"os/exec"
	"testing"
)

func TestAShellReadsQuotedTextBack(t *testing.T) {
	for _, text := range []string{"", "it's", "a b", "$HOME", "a;b", "*", "~", `a\b"c`, "[::1]:80", "naïve"} {
		if got, err := exec.CommandContext(t.Context(), "sh", "-c", "printf '<%s>' "+Quote(text)).Output(); err != nil || string(got) != "<"+text+">" {
			t.Errorf("%q came back as %s (%v)", text, got, err)
		}
	}
	if got := Quote("deploy-1_a.b:80"); got != "deploy-1_a.b:80" {
		t.Errorf("plain text became %s", got)
	}
}
