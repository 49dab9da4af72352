package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	// clusterCopies is the fewest that outlast the loss of a server.
	clusterCopies = 3
	// mandate is how long after a follower has answered its leader no other leader
	// can be elected. A follower waits at least 4 s before it calls an election.
	mandate = 3 * time.Second
	// probeEvery is how often a cluster is asked whether it still answers.
	probeEvery = 2 * time.Second
	// roamAfter is how long one server of several may fail to reach the store.
	roamAfter = 6 * time.Second
)

var errNoQuorum = errors.New("it has no leader that most of its servers follow")

// stream is a stream whose leader's word is taken only while it has a mandate.
// A leader that is cut off from its peers goes on answering reads for up to 20 s.
type stream struct {
	jetstream.Stream
	js          jetstream.JetStream
	mandateEnds atomic.Pointer[time.Time]
}

func (s *stream) name() string { return s.CachedInfo().Config.Name }

func (s *stream) clustered() bool {
	cluster := s.CachedInfo().Cluster
	return cluster != nil && cluster.Name != ""
}

// info returns the stream's settings and state as they are now.
func (s *stream) info(ctx context.Context) (*jetstream.StreamInfo, error) {
	return insist(ctx, s.askLeader)
}

func (s *stream) askLeader(ctx context.Context) (*jetstream.StreamInfo, error) {
	found, mandateEnds, err := lookUp(ctx, s.js, s.name())
	if err != nil {
		return nil, err
	}
	s.mandateEnds.Store(&mandateEnds)
	return found.CachedInfo(), nil
}

// checkMandate returns nil if a read that starts now will miss no acknowledged write.
func (s *stream) checkMandate(ctx context.Context) error {
	if ends := s.mandateEnds.Load(); !s.clustered() || ends != nil && time.Now().Before(*ends) {
		return nil
	}
	_, err := s.askLeader(ctx)
	return err
}

func lookUp(ctx context.Context, js jetstream.JetStream, name string) (_ jetstream.Stream, mandateEnds time.Time, _ error) {
	asked := time.Now()
	found, err := js.Stream(ctx, name)
	if err != nil {
		return nil, asked, err
	}
	left := mandateLeft(found.CachedInfo())
	if left <= 0 {
		return nil, asked, errNoQuorum
	}
	return found, asked.Add(left), nil
}

// mandateLeft goes by when the leader last heard from enough followers for a majority.
func mandateLeft(info *jetstream.StreamInfo) time.Duration {
	needed := info.Config.Replicas / 2
	if needed == 0 || info.Cluster == nil {
		return mandate
	}
	var silences []time.Duration
	for _, follower := range info.Cluster.Replicas {
		// Zero stands for a follower that has never been heard from.
		if follower.Active > 0 {
			silences = append(silences, follower.Active)
		}
	}
	if info.Cluster.Leader == "" || len(silences) < needed {
		return 0
	}
	slices.Sort(silences)
	return mandate - silences[needed-1]
}

// roam moves the connection to another server whenever its own cannot reach the
// store, until ctx ends. A server that is cut off from its peers keeps its clients.
func roam(ctx context.Context, opts Options, js jetstream.JetStream) {
	for sleep(ctx, probeEvery) == nil {
		if len(opts.Conn.Servers()) < 2 {
			continue
		}
		probing, cancel := context.WithTimeout(ctx, roamAfter)
		_, err := find(probing, js, bucketStream(stateBucket))
		cancel()
		if isPassing(err) && ctx.Err() == nil {
			opts.Log.Warn("this NATS server cannot reach the store; trying another", "server", opts.Conn.ConnectedUrlRedacted())
			_ = opts.Conn.ForceReconnect() // It fails only on a closed connection.
			return
		}
	}
}

// Tend gives each stream on a cluster the copies that it lacks, until ctx ends or
// one of them stops answering. Only this reveals a stream that is written without
// waiting for an answer, and has lost its leader for good.
func (s *Store) Tend(ctx context.Context) error {
	if !s.state.clustered() {
		return nil
	}
	warned := map[string]bool{}
	for {
		for _, stream := range s.streams {
			info, err := stream.info(ctx)
			if err != nil {
				return fmt.Errorf("stream %s: %w", stream.name(), err)
			}
			if err := s.replicate(ctx, info.Config); err != nil && ctx.Err() == nil && !warned[stream.name()] {
				warned[stream.name()] = true
				s.log.Warn("a stream has too few copies to outlast the loss of a server; will keep trying to add more",
					"stream", stream.name(), "copies", info.Config.Replicas, "wanted", s.copies(), "cause", err)
			}
		}
		if err := sleep(ctx, probeEvery); err != nil {
			return err
		}
	}
}

func (s *Store) copies() int { return max(s.replicas, clusterCopies) }

func (s *Store) replicate(ctx context.Context, config jetstream.StreamConfig) error {
	if config.Replicas >= s.copies() {
		return nil
	}
	config.Replicas = s.copies()
	_, err := s.js.UpdateStream(ctx, config)
	if err == nil {
		s.log.Info("added copies of a stream", "stream", config.Name, "copies", config.Replicas)
	}
	// A leaf node gives a cluster's name though it stands alone.
	if hasCode(err, codeNotClustered) {
		return nil
	}
	return err
}

// create makes a stream with as many copies as it should have, or can have for now.
func (s *Store) create(ctx context.Context, config jetstream.StreamConfig) error {
	_, err := insist(ctx, func(ctx context.Context) (jetstream.Stream, error) {
		with := func(copies int) (jetstream.Stream, error) {
			config := config
			config.Replicas = copies
			return s.js.CreateStream(ctx, config)
		}
		switch created, err := with(s.copies()); {
		case hasCode(err, codeNotClustered) && s.replicas <= 1:
			return with(1)
		case hasCode(err, codeNoPeers, codeNoResources):
			// The cluster has yet to meet its third server. Two copies lose nothing, and Tend adds the rest.
			return with(clusterCopies - 1)
		default:
			return created, err
		}
	})
	if errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
		return nil
	}
	return err
}
