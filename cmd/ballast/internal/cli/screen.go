package cli

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode"

	"golang.org/x/term"
	"golang.org/x/text/width"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/platform/plainjson"
)

// colour is a terminal's code for it.
type colour string

const (
	plain  colour = ""
	bold   colour = "1"
	faint  colour = "2"
	red    colour = "31"
	green  colour = "32"
	yellow colour = "33"
)

// span is text in one colour.
type span struct {
	colour colour
	text   string
}

func (c colour) of(text string) span { return span{c, text} }

// screen prints for a person. It escapes control characters, so its input cannot control the terminal.
type screen struct {
	w                  io.Writer
	terminal, coloured bool
	// While a frame is drawn, lineStart goes before each line, and width cuts it if positive.
	lineStart string
	width     int
	// footer is the lines below the output that change in place. Any other output erases them first.
	footer frame
	// err is the first failure to write.
	err error
}

func newScreen(w io.Writer) *screen {
	file, isFile := w.(*os.File)
	terminal := isFile && term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb"
	return &screen{w: w, terminal: terminal, coloured: terminal && os.Getenv("NO_COLOR") == ""}
}

func (s *screen) write(text string) {
	if s.err == nil {
		_, s.err = io.WriteString(s.w, text)
	}
}

// line prints the spans with nothing between them.
func (s *screen) line(spans ...span) {
	s.setFooter(nil)
	var line strings.Builder
	left := s.width
	for _, span := range spans {
		if s.width > 0 {
			span.text = cut(span.text, left)
			left -= columns(span.text)
		}
		line.WriteString(s.paint(span))
	}
	s.write(s.lineStart + strings.TrimRight(line.String(), " ") + "\n")
}

// say prints a line. It indents the lines of a proxy's output, so that they do not look like Ballast's own.
func (s *screen) say(text string) {
	for i, part := range strings.Split(strings.TrimRight(text, "\n"), "\n") {
		if i > 0 {
			part = "    " + part
		}
		s.line(plain.of(part))
	}
}

func (s *screen) warn(warnings ...string) {
	for _, warning := range warnings {
		s.line(yellow.of("warning: "), plain.of(warning))
	}
}

func (s *screen) paint(span span) string {
	if !s.coloured || span.colour == plain || span.text == "" {
		return Printable(span.text)
	}
	return "\x1b[" + string(span.colour) + "m" + Printable(span.text) + "\x1b[0m"
}

// table aligns rows under a heading, which may be empty. It returns how many lines it printed.
func (s *screen) table(heading []string, rows [][]span) (lines int) {
	all := aligned(heading, rows)
	for _, line := range all {
		s.line(line...)
	}
	return len(all)
}

// aligned returns the lines of a table.
func aligned(heading []string, rows [][]span) (lines [][]span) {
	if len(heading) > 0 {
		rows = append([][]span{lists.Map(heading, bold.of)}, rows...)
	}
	widths := map[int]int{}
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], columns(cell.text))
		}
	}
	for _, row := range rows {
		var spans []span
		for i, cell := range row {
			spans = append(spans, cell, plain.of(strings.Repeat(" ", widths[i]-columns(cell.text)+2)))
		}
		lines = append(lines, spans)
	}
	return lines
}

// setFooter replaces the footer of a terminal.
func (s *screen) setFooter(lines [][]span) {
	last := s.footer
	if last.lines == 0 && len(lines) == 0 {
		return
	}
	s.footer = frame{}
	s.footer = s.redraw(last, func(limit int) int {
		lines = lines[:min(len(lines), limit)]
		for _, line := range lines {
			s.line(line...)
		}
		return len(lines)
	})
}

// frame is what was last drawn on a terminal, and the size that the terminal had.
type frame struct{ lines, width, height int }

// redraw replaces the last frame by the lines that draw prints, which must fit in the given number.
// A line that is too long is cut, since one that wrapped would make the count wrong.
func (s *screen) redraw(last frame, draw func(limit int) (lines int)) (next frame) {
	const top, clearLine, clearBelow = "\x1b[H", "\x1b[2K", "\x1b[J"
	next.width, next.height = 80, 24
	if width, height, err := term.GetSize(int(s.w.(*os.File).Fd())); err == nil && height > 0 {
		next.width, next.height = width, height
	}
	switch {
	case last.lines == 0:
	case last.width != next.width || last.height != next.height:
		// The terminal may have wrapped the last frame again, so its start is unknown.
		s.write(top)
	default:
		s.write(fmt.Sprintf("\x1b[%dF", last.lines))
	}
	// Clearing it all first would flicker, and some terminals would keep each frame.
	s.lineStart, s.width = clearLine, next.width
	next.lines = draw(next.height - 1)
	s.lineStart, s.width = "", 0
	s.write(clearBelow)
	return next
}

func printJSON[Answer any](s *screen, answer Answer, indent string) {
	s.write(string(plainjson.Encode(answer, indent)))
}

// Printable escapes the characters that a terminal would act on.
func Printable(text string) string {
	var shown strings.Builder
	for _, r := range text {
		if unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) {
			shown.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			shown.WriteRune(r)
		}
	}
	return shown.String()
}

// cut returns as much of a text as fits in so many columns.
func cut(text string, limit int) string {
	for i, r := range text {
		limit -= columns(string(r))
		if limit < 0 {
			return text[:i]
		}
	}
	return text
}

// columns is how wide a text is on a terminal.
func columns(text string) (count int) {
	for _, r := range Printable(text) {
		switch kind := width.LookupRune(r).Kind(); {
		case unicode.Is(unicode.Mn, r):
		case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
			count += 2
		default:
			count++
		}
	}
	return count
}

// showProgress writes a line each second until stop is called. Whole lines suit a log as well as a terminal.
func showProgress(w io.Writer, line func() string) (stop func()) {
	done := make(chan struct{})
	var showing sync.WaitGroup
	showing.Go(func() {
		for ticks := time.Tick(time.Second); ; {
			select {
			case <-ticks:
				fmt.Fprintln(w, line())
			case <-done:
				return
			}
		}
	})
	return func() {
		close(done)
		showing.Wait()
	}
}
