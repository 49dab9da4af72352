package main

import (
	"encoding/xml"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestPrintsTablesAndDrawsPlots(t *testing.T) {
	var out strings.Builder
	plots := t.TempDir()
	if err := run(&out, options{seeds: 1, only: "reported/hiccup", clients: "follower", plots: plots}); err != nil {
		t.Fatal(err)
	}
	if rows := strings.Count(out.String(), "\n| reported/hiccup |"); rows != 3 {
		t.Errorf("got %d rows, want one for each timeout:\n%s", rows, &out)
	}

	file, err := os.ReadFile(filepath.Join(plots, "hiccup.svg"))
	if err != nil {
		t.Fatal(err)
	}
	var svg struct {
		Lines []struct{} `xml:"polyline"`
	}
	if err := xml.Unmarshal(file, &svg); err != nil || len(svg.Lines) != 4 {
		t.Errorf("the plot has %d lines, want 4; error = %v", len(svg.Lines), err)
	}
}

func TestCountsRandomScenarios(t *testing.T) {
	var out strings.Builder
	if err := run(&out, options{seeds: 1, random: 2, from: 7, clients: "adaptive"}); err != nil || strings.Count(out.String(), "Of 2 scenarios, `adaptive`") != 3 {
		t.Errorf("error = %v, with the output:\n%s", err, &out)
	}
}

func TestRefusesAFilterThatMatchesNothing(t *testing.T) {
	if err := run(io.Discard, options{seeds: 1, only: "nonesuch", clients: "all"}); err == nil {
		t.Error("no error")
	}
}
