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
	if err := run(&out, 1, "small/lowflaky", "", plots); err != nil {
		t.Fatal(err)
	}
	if rows := strings.Count(out.String(), "\n| lowflaky |"); rows != 2 {
		t.Errorf("got %d rows, want one in each table:\n%s", rows, &out)
	}

	file, err := os.ReadFile(filepath.Join(plots, "lowflaky.svg"))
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

func TestRefusesAFilterThatMatchesNothing(t *testing.T) {
	if err := run(io.Discard, 1, "nonesuch", "", ""); err == nil {
		t.Error("no error")
	}
}
