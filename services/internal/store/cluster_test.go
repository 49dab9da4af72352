package store

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

func TestOnACluster(t *testing.T) {
	t.Parallel()
	cluster := natstest.StartCluster(t)
	opened := make(chan *Store)
	for range 3 {
		options := Options{Conn: cluster.Connect(), Service: "test", Replicas: 1, Log: testenv.Log(t)}
		go func() {
			s, err := Open(t.Context(), options)
			for err != nil && t.Context().Err() == nil {
				s, err = Open(t.Context(), options)
			}
			opened <- s
		}()
	}
	a, b, c := <-opened, <-opened, <-opened

	t.Run("those who start together make one store, with three copies", func(t *testing.T) {
		if a.ID() != b.ID() || a.ID() != c.ID() {
			t.Errorf("the ids are %s, %s and %s", a.ID(), b.ID(), c.ID())
		}
		for _, stream := range a.streams {
			testenv.Eventually(t, func() error {
				info, err := stream.info(t.Context())
				if err == nil && info.Config.Replicas != 3 {
					// A server that had not yet been met leaves a stream with two.
					err = errors.Join(fmt.Errorf("%s has %d copies", stream.name(), info.Config.Replicas), a.replicate(t.Context(), info.Config))
				}
				return err
			})
		}
	})
	t.Run("a snapshot has the last commit", func(t *testing.T) { checkSnapshots(t, a, b) })
	t.Run("a request keeps its first result", func(t *testing.T) { checkFirstResultStays(t, a, b) })
	t.Run("a late farewell does not undo a return", func(t *testing.T) { checkLateFarewell(t, a) })
}

func checkSnapshots(t *testing.T, writer, reader *Store) {
	ledger, _, err := writer.OpenLedger(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for i := range 50 {
		id := fmt.Sprint("service-", i)
		commit := record.Commit{
			Services: []record.Service{{ID: id}},
			Lock:     []record.Lock{{Route: events.Route{Group: fmt.Sprint(i % 2), Path: "/" + id}, ServiceID: id}},
		}
		if err := ledger.Commit(t.Context(), commit); err != nil {
			t.Fatal(err)
		}
		if services, err := reader.Services(t.Context()); err != nil || len(services) != i+1 {
			t.Fatalf("after %d commits there are %d services (%v)", i+1, len(services), err)
		}
		if locks, err := reader.Locks(t.Context(), "0"); err != nil || len(locks) != i/2+1 {
			t.Fatalf("after %d commits there are %d locks (%v)", i+1, len(locks), err)
		}
	}
}

func checkFirstResultStays(t *testing.T, leader, overtaken *Store) {
	finish := func(s *Store, message string) {
		wait, err := s.Finish("web", lbr.Response{RequestID: "one", State: lbr.Success, Message: message})
		if err == nil {
			err = wait(t.Context())
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	finish(leader, "of an earlier request with this id")
	request, _, err := leader.Enqueue(t.Context(), record.Request{ID: "one", ServiceID: "web"})
	if err != nil {
		t.Fatal(err)
	}
	finish(leader, "first")
	finish(overtaken, "second")
	if result, err := leader.Result(t.Context(), request); err != nil || result.Message != "first" {
		t.Errorf("the result is %q (%v)", result.Message, err)
	}
}

func checkLateFarewell(t *testing.T, s *Store) {
	presence := events.Presence{Agent: events.AgentKey{Group: "edge", Instance: "one"}, Liveness: events.Live}
	before, err := s.Join(t.Context(), presence)
	since, errAgain := s.Join(t.Context(), presence)
	if err = errors.Join(err, errAgain); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		over uint64
		want events.Liveness
	}{{before, events.Live}, {since, events.Gone}} {
		presence.Liveness = events.Gone
		_, refusal := s.SavePresence(t.Context(), presence, c.over)
		if got, err := s.LatestAgent(t.Context(), "edge"); err != nil || got.Liveness != c.want {
			t.Errorf("after a farewell over revision %d (%v) the agent is %s (%v)", c.over, refusal, got.Liveness, err)
		}
	}
}

func TestALeadersMandateEndsBeforeAnotherCanBeElected(t *testing.T) {
	const s = time.Second
	for _, c := range []struct {
		leader   string
		silences []time.Duration
		want     time.Duration
	}{
		{"a", nil, mandate},
		{"a", []time.Duration{60 * s, s}, 2 * s},
		{"a", []time.Duration{4 * s, 5 * s}, -s},
		{"a", []time.Duration{0, 0}, 0},
		{"", []time.Duration{s, s}, 0},
		{"a", []time.Duration{s, 9 * s, 2 * s, 9 * s}, s},
	} {
		info := jetstream.StreamInfo{Config: jetstream.StreamConfig{Replicas: len(c.silences) + 1}, Cluster: &jetstream.ClusterInfo{Leader: c.leader}}
		for _, silence := range c.silences {
			info.Cluster.Replicas = append(info.Cluster.Replicas, &jetstream.PeerInfo{Active: silence})
		}
		if got := mandateLeft(&info); got != c.want {
			t.Errorf("leader %q with followers silent for %v has %v left, want %v", c.leader, c.silences, got, c.want)
		}
	}
}

func TestATenureLeavesOutAnElectionAndEndsWithItsLease(t *testing.T) {
	began := time.Now()
	at := func(seconds float64) time.Time { return began.Add(time.Duration(seconds * float64(time.Second))) }
	var held tenure
	held.begin(began, 16*time.Second)
	if err := held.renew(at(2), at(2.5)); err != nil || !held.clock(at(4)).Equal(at(4)) {
		t.Errorf("with prompt renewals the clock is off by %v (%v)", held.clock(at(4)).Sub(at(4)), err)
	}
	if !held.clock(at(13)).Equal(at(5.5)) {
		t.Errorf("while a renewal is overdue the clock has come to %v", held.clock(at(13)).Sub(began))
	}
	if err := held.renew(at(4), at(13)); err != nil || !held.clock(at(14)).Equal(at(6.5)) {
		t.Errorf("after an election the clock has come to %v (%v)", held.clock(at(14)).Sub(began), err)
	}
	if held.check(at(19.9)) != nil || held.check(at(20)) == nil || held.renew(at(21), at(21)) == nil {
		t.Error("the lease does not end 16 s after its last renewal was sent")
	}
}
