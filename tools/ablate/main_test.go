package main

import (
	"io"
	"testing"

	"github.com/ballast-lb/ballast/internal/lb/sim"
)

func TestEveryTermIsStillInThePolicy(t *testing.T) {
	for _, term := range terms() {
		if _, err := term.remove("../.."); err != nil {
			t.Errorf("%s: %v", term.name, err)
		}
		if _, err := sim.Find(term.scenario); err != nil {
			t.Errorf("%s: %v", term.name, err)
		}
	}
}

func TestRefusesAnUnknownTerm(t *testing.T) {
	if err := run(io.Discard, "nonesuch", ""); err == nil {
		t.Error("no error")
	}
}
