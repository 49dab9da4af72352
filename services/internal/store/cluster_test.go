package store

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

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

	t.Run("processes that start together make one store, with three replicas", func(t *testing.T) {
		if a.ID() != b.ID() || a.ID() != c.ID() {
			t.Errorf("the ids are %s, %s and %s", a.ID(), b.ID(), c.ID())
		}
		names := a.Client.JS.StreamNames(t.Context())
		for name := range names.Name() {
			testenv.Eventually(t, func() error { return checkReplicas(t.Context(), a, name) })
		}
		if err := names.Err(); err != nil {
			t.Error(err)
		}
	})
	t.Run("a snapshot has the last commit", func(t *testing.T) { checkSnapshots(t, a, b) })
	t.Run("a request keeps its first result", func(t *testing.T) { checkFirstResultStays(t, a, b) })
	t.Run("a delayed leave does not undo a later join", func(t *testing.T) { checkDelayedLeave(t, a) })
}

func checkReplicas(ctx context.Context, s *Store, name string) error {
	stream, err := s.Client.JS.Stream(ctx, name)
	if err != nil || stream.CachedInfo().Config.Replicas == 3 {
		return err
	}
	// A stream that was made before the third server joined has two.
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	return errors.Join(fmt.Errorf("%s has %d replicas", name, stream.CachedInfo().Config.Replicas), s.Client.MaintainReplicas(ctx))
}

func checkSnapshots(t *testing.T, writer, reader *Store) {
	stateWriter, _, err := writer.State.OpenWriter(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for i := range 50 {
		id := fmt.Sprint("service-", i)
		commit := record.Commit{
			Services: []record.Service{{ID: id}},
			Lock:     []record.Lock{{Route: events.Route{Group: fmt.Sprint(i % 2), Path: "/" + id}, ServiceID: id}},
		}
		if err := stateWriter.Commit(t.Context(), commit); err != nil {
			t.Fatal(err)
		}
		if services, err := reader.State.Services(t.Context()); err != nil || len(services) != i+1 {
			t.Fatalf("after %d commits there are %d services (%v)", i+1, len(services), err)
		}
		if locks, err := reader.State.Locks(t.Context(), "0"); err != nil || len(locks) != i/2+1 {
			t.Fatalf("after %d commits there are %d locks (%v)", i+1, len(locks), err)
		}
	}
}

func checkFirstResultStays(t *testing.T, leader, replaced *Store) {
	finish := func(s *Store, message string) {
		wait, err := s.Requests.Finish("web", lbr.Response{RequestID: "one", State: lbr.Success, Message: message})
		if err == nil {
			err = wait(t.Context())
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	finish(leader, "of an earlier request with this id")
	request, _, err := leader.Requests.Enqueue(t.Context(), record.Request{ID: "one", ServiceID: "web"})
	if err != nil {
		t.Fatal(err)
	}
	finish(leader, "first")
	finish(replaced, "second")
	if result, err := leader.Requests.Result(t.Context(), request); err != nil || result.Message != "first" {
		t.Errorf("the result is %q (%v)", result.Message, err)
	}
}

func checkDelayedLeave(t *testing.T, s *Store) {
	presence := events.Presence{Agent: events.AgentKey{Group: "edge", Instance: "one"}, Liveness: events.Live}
	before, err := s.Agents.Join(t.Context(), presence)
	since, errAgain := s.Agents.Join(t.Context(), presence)
	if err = errors.Join(err, errAgain); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		over uint64
		want events.Liveness
	}{{before, events.Live}, {since, events.Gone}} {
		presence.Liveness = events.Gone
		_, refusal := s.Agents.SavePresence(t.Context(), presence, c.over)
		if got, err := s.Agents.Latest(t.Context(), "edge"); err != nil || got.Liveness != c.want {
			t.Errorf("after a leave over revision %d (%v) the agent is %s (%v)", c.over, refusal, got.Liveness, err)
		}
	}
}
