package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

func TestColourIsOnlyForATerminal(t *testing.T) {
	terminal, err := os.OpenFile("/dev/ptmx", os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer terminal.Close()
	t.Setenv("TERM", "xterm")
	t.Setenv("NO_COLOR", "")
	if !newScreen(terminal).coloured || newScreen(&strings.Builder{}).coloured {
		t.Error("want colour on the terminal, and only there")
	}
	t.Setenv("NO_COLOR", "1")
	if newScreen(terminal).coloured {
		t.Error("NO_COLOR had no effect")
	}
}

func TestColourLeavesATableAligned(t *testing.T) {
	var out strings.Builder
	(&screen{w: &out, coloured: true}).table(nil, [][]span{{red.of("a"), plain.of("1")}, {plain.of("bcd"), plain.of("2")}})
	if want := "\x1b[31ma\x1b[0m    1\nbcd  2\n"; out.String() != want {
		t.Errorf("got %q, want %q", out.String(), want)
	}
}

func TestARedrawStartsAtTheTopAfterAResize(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "screen"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	s, twoLines := &screen{w: file}, func(int) int { return 2 }
	drawn := s.redraw(s.redraw(frame{}, twoLines), twoLines)
	drawn.width++
	s.redraw(drawn, twoLines)

	const draw, up, top = "\x1b[J", "\x1b[2F", "\x1b[H"
	if got, _ := os.ReadFile(file.Name()); string(got) != draw+up+draw+top+draw {
		t.Errorf("got %q", got)
	}
}

func TestALineIsCutToTheWidth(t *testing.T) {
	var out strings.Builder
	(&screen{w: &out, width: 7}).line(plain.of("店 "), plain.of("21.9ms"), plain.of("██"))
	if want := "店 21.9\n"; out.String() != want {
		t.Errorf("got %q, want %q", out.String(), want)
	}
}

func TestAMessageCannotSteerTheTerminal(t *testing.T) {
	var out strings.Builder
	c := &console{out: newScreen(&out)}
	c.printResult(lbr.Response{RequestID: "r", State: lbr.Failed, Message: "\x1b[2J\r\u202eno\nSUCCESS Warning: \a.", Warnings: []string{"\a"}})
	if want := "FAILED  (r)\n" + `\x1b[2J\r\u202eno` + "\n    SUCCESS\n" + `warning: \a` + "\n"; out.String() != want {
		t.Errorf("got %q, want %q", out.String(), want)
	}
}
