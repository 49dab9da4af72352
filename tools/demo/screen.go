package main

import (
	"context"
	"fmt"
	"io"
	"math"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
)

// colour is a terminal's code for a style.
type colour string

const (
	bold   colour = "1"
	faint  colour = "2"
	red    colour = "31"
	green  colour = "32"
	yellow colour = "33"
	cyan   colour = "36"
)

const (
	width  = 78
	indent = "   "
)

// screen lays out the narration. It only ever adds lines, so a pipe gets what a terminal does.
type screen struct {
	out      io.Writer
	coloured bool
	pace     float64
	// onClosed is called when nobody reads any more.
	onClosed func()
	scenes   int
}

func (s *screen) paint(c colour, text string) string {
	if !s.coloured {
		return text
	}
	return "\x1b[" + string(c) + "m" + text + "\x1b[0m"
}

func (s *screen) line(format string, args ...any) {
	if _, err := fmt.Fprintf(s.out, format+"\n", args...); err != nil {
		s.onClosed()
	}
}

func (s *screen) row(format string, args ...any) { s.line(indent+format, args...) }

func (s *screen) paced(duration time.Duration) time.Duration {
	return time.Duration(s.pace * float64(duration))
}

func (s *screen) pause(ctx context.Context, duration time.Duration) error {
	return backoff.Sleep(ctx, s.paced(duration))
}

// scene opens a part of the story, and leaves time to read its introduction.
func (s *screen) scene(ctx context.Context, title, introduction string) error {
	const readingTime = 25 * time.Millisecond // a letter
	s.scenes++
	s.line("\n%s", s.paint(bold, fmt.Sprintf("%d  %s", s.scenes, title)))
	for _, text := range wrap(introduction, width-len(indent)) {
		s.row("%s", text)
	}
	s.line("")
	return s.pause(ctx, time.Duration(len(introduction))*readingTime)
}

// quote shows a message from Ballast.
func (s *screen) quote(message string) {
	for _, text := range wrap(message, width-len(indent)-2) {
		s.row("%s %s", s.paint(yellow, "│"), text)
	}
}

// conclude states what a scene has shown.
func (s *screen) conclude(format string, args ...any) {
	s.line("")
	mark := "✓ "
	for _, text := range wrap(fmt.Sprintf(format, args...), width-len(indent)-2) {
		s.row("%s", s.paint(green, mark+text))
		mark = "  "
	}
}

func wrap(text string, limit int) (lines []string) {
	for word := range strings.FieldsSeq(text) {
		if last := len(lines) - 1; last >= 0 && len(lines[last])+1+len(word) <= limit {
			lines[last] += " " + word
		} else {
			lines = append(lines, word)
		}
	}
	return lines
}

const barWidth = 10

// bar is full at a share of a half, which is the most that one of the shop's nodes should get.
func bar(share float64) string {
	eighths := int(math.Round(min(2*share, 1) * barWidth * 8))
	text := strings.Repeat("█", eighths/8) + []string{"", "▏", "▎", "▍", "▌", "▋", "▊", "▉"}[eighths%8]
	return fmt.Sprintf("%-*s", barWidth, text)
}

func seconds(d time.Duration) string {
	switch {
	case d < time.Second:
		return fmt.Sprintf("%d ms", d.Milliseconds())
	case d < 2*time.Minute:
		return fmt.Sprintf("%.1f s", d.Seconds())
	default:
		return fmt.Sprintf("%.0f minutes", d.Minutes())
	}
}
