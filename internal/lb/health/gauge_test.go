package health

import (
	"testing"
	"time"
)

// read gives the gauge one reading for each latency, in milliseconds.
func read(g *Gauge, answers int, latencies ...int) {
	for _, ms := range latencies {
		latency := time.Duration(ms) * time.Millisecond
		g.Update(Reading{Elapsed: Period, Answers: answers, Successes: answers, Latency: latency, Fastest: latency, Timeout: time.Second})
	}
}

// settled returns the gauge of a node that serves 400 calls a second in 20 ms each.
func settled() *Gauge {
	g := new(Gauge)
	for range 40 {
		read(g, 100, 20)
	}
	return g
}

func TestAQueueIsLimitedUntilItIsGone(t *testing.T) {
	g := settled()
	read(g, 100, 100, 200, 260)
	if !g.Admits(10_000) {
		t.Fatal("limited within the budget")
	}
	read(g, 100, 340)
	if !g.Admits(55) || g.Admits(65) || g.Allowance() >= 400 {
		t.Fatalf("over budget, want about 60 calls open and under 400 a second; gauge = %+v", g)
	}
	for range 200 {
		read(g, 100, 130, 160, 135)
	}
	if !g.Limited() {
		t.Fatal("a queue that is held at its target was taken for the norm")
	}
	for range calmTime/Period + 1 {
		read(g, 100, 20)
	}
	if g.Limited() {
		t.Fatal("still limited with no queue")
	}
}

func TestDelayThatArrivesInOneStepIsNoQueue(t *testing.T) {
	g := settled()
	read(g, 0, 0, 0)
	read(g, 100, 620, 620)
	if g.Limited() {
		t.Error("limited")
	}
}

func TestDelayThatSheddingDoesNotCureIsNoQueue(t *testing.T) {
	g := settled()
	read(g, 100, 120, 220, 320)
	if !g.Limited() {
		t.Fatal("not limited")
	}
	read(g, 50, 320, 320, 320, 320, 320)
	if g.Limited() {
		t.Error("still limited, though half the calls are as slow")
	}
}

func TestDelayThatWobblesIsNoQueue(t *testing.T) {
	g := settled()
	read(g, 100, 120, 220, 320, 420)
	read(g, 50, 320, 320, 420, 420)
	if g.Limited() {
		t.Error("still limited, though half the calls are as slow")
	}
}

func TestSlowCallsBesideQuickOnesAreNoQueue(t *testing.T) {
	g := settled()
	for latency := 50 * time.Millisecond; latency < 500*time.Millisecond; latency += 50 * time.Millisecond {
		g.Update(Reading{Elapsed: Period, Answers: 100, Successes: 100, Latency: latency, Fastest: 20 * time.Millisecond, Timeout: time.Second})
		if g.Limited() {
			t.Fatalf("limited at %v", latency)
		}
	}
}

func TestNoLimitOutlastsErraticLatency(t *testing.T) {
	g := settled()
	read(g, 100, 120, 220, 320)
	for range 25 {
		read(g, 100, 300, 420)
	}
	if g.Limited() {
		t.Error("still limited")
	}
}
