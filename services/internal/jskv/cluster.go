package jskv

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
)

const (
	// clusterReplicas is the fewest replicas that survive the loss of one server.
	clusterReplicas = 3
	probeInterval   = 2 * time.Second
	failoverAfter   = 6 * time.Second
)

// Failover reconnects to another server, and returns, once the current server cannot reach
// the stream's leader. A server that is partitioned from its peers does not drop its clients.
func (c *Client) Failover(ctx context.Context, probed *Stream) {
	for backoff.Sleep(ctx, probeInterval) == nil {
		if len(c.Conn.Servers()) < 2 {
			continue
		}
		probing, cancel := context.WithTimeout(ctx, failoverAfter)
		_, err := c.find(probing, probed.Name())
		cancel()
		if isTransient(err) && ctx.Err() == nil {
			c.TryAnotherServer()
			return
		}
	}
}

// TryAnotherServer reconnects, if the connection knows of another server.
func (c *Client) TryAnotherServer() {
	if len(c.Conn.Servers()) > 1 && c.Conn.IsConnected() {
		c.Log.Warn("this NATS server cannot reach the store; trying another", "server", c.Conn.ConnectedUrlRedacted())
		_ = c.Conn.ForceReconnect() // It fails only on a closed connection.
	}
}

// MaintainReplicas adds missing replicas to each stream on a cluster, until ctx ends or a stream
// stops answering. For a stream whose writes are not acknowledged, nothing else detects a lost leader.
func (c *Client) MaintainReplicas(ctx context.Context) error {
	if !c.streams[0].clustered() {
		return nil
	}
	warned := map[*Stream]bool{}
	for {
		for _, stream := range c.streams {
			info, err := stream.LeaderInfo(ctx)
			if err != nil {
				return fmt.Errorf("stream %s: %w", stream.Name(), err)
			}
			if err := c.addReplicas(ctx, info.Config); err != nil && ctx.Err() == nil && !warned[stream] {
				warned[stream] = true
				c.Log.Warn("a stream has too few copies to survive the loss of a server; will keep trying to add more",
					"stream", stream.Name(), "copies", info.Config.Replicas, "wanted", c.wantedReplicas(), "cause", err)
			}
		}
		if err := backoff.Sleep(ctx, probeInterval); err != nil {
			return err
		}
	}
}

func (c *Client) wantedReplicas() int { return max(c.minReplicas, clusterReplicas) }

func (c *Client) addReplicas(ctx context.Context, config jetstream.StreamConfig) error {
	if config.Replicas >= c.wantedReplicas() {
		return nil
	}
	config.Replicas = c.wantedReplicas()
	_, err := c.JS.UpdateStream(ctx, config)
	if err == nil {
		c.Log.Info("added copies of a stream", "stream", config.Name, "copies", config.Replicas)
	}
	// A leaf node reports a cluster name even when it is a single server.
	if hasCode(err, codeNotClustered) {
		return nil
	}
	return err
}

// create makes a stream with the wanted number of replicas, or with fewer if servers are missing.
func (c *Client) create(ctx context.Context, config jetstream.StreamConfig) error {
	_, err := Retry(ctx, func(ctx context.Context) (jetstream.Stream, error) {
		with := func(replicas int) (jetstream.Stream, error) {
			config := config
			config.Replicas = replicas
			return c.JS.CreateStream(ctx, config)
		}
		switch created, err := with(c.wantedReplicas()); {
		case hasCode(err, codeNotClustered) && c.minReplicas <= 1:
			return with(1)
		case hasCode(err, codeNoPeers, codeNoResources):
			// The third server has not joined yet. Two replicas lose no data, and MaintainReplicas adds the rest.
			return with(clusterReplicas - 1)
		default:
			return created, err
		}
	})
	if errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
		return nil
	}
	return err
}

// readLease is how long a stream's leader may serve reads after it heard from a quorum.
// No other leader can be elected in that time: a follower calls an election only after
// 4 s of silence. Without this check, a partitioned leader serves stale reads for up to 20 s.
const readLease = 3 * time.Second

var errNoQuorum = errors.New("JetStream has no quorum")

func (s *Stream) clustered() bool {
	cluster := s.CachedInfo().Cluster
	return cluster != nil && cluster.Name != ""
}

// LeaderInfo returns the stream's current settings and state, from a leader that has a quorum.
func (s *Stream) LeaderInfo(ctx context.Context) (*jetstream.StreamInfo, error) {
	return Retry(ctx, s.renewReadLease)
}

func (s *Stream) renewReadLease(ctx context.Context) (*jetstream.StreamInfo, error) {
	found, leaseEnd, err := s.client.lookUp(ctx, s.Name())
	if err != nil {
		return nil, err
	}
	s.readLeaseEnd.Store(&leaseEnd)
	return found.CachedInfo(), nil
}

// lastMessage reads the last message on a subject, and misses no acknowledged write.
func (s *Stream) lastMessage(ctx context.Context, subject string) (*jetstream.RawStreamMsg, error) {
	return Retry(ctx, func(ctx context.Context) (*jetstream.RawStreamMsg, error) {
		if end := s.readLeaseEnd.Load(); s.clustered() && (end == nil || !time.Now().Before(*end)) {
			if _, err := s.renewReadLease(ctx); err != nil {
				return nil, err
			}
		}
		return s.GetLastMsgForSubject(ctx, subject)
	})
}

func (c *Client) lookUp(ctx context.Context, name string) (_ jetstream.Stream, readLeaseEnd time.Time, _ error) {
	asked := time.Now()
	found, err := c.JS.Stream(ctx, name)
	if err != nil {
		return nil, asked, err
	}
	left := readLeaseLeft(found.CachedInfo())
	if left <= 0 {
		return nil, asked, errNoQuorum
	}
	return found, asked.Add(left), nil
}

// readLeaseLeft counts from when the leader last heard from enough followers for a quorum.
func readLeaseLeft(info *jetstream.StreamInfo) time.Duration {
	needed := info.Config.Replicas / 2
	if needed == 0 || info.Cluster == nil {
		return readLease
	}
	var silences []time.Duration
	for _, follower := range info.Cluster.Replicas {
		// Zero means that the follower has never answered.
		if follower.Active > 0 {
			silences = append(silences, follower.Active)
		}
	}
	if info.Cluster.Leader == "" || len(silences) < needed {
		return 0
	}
	slices.Sort(silences)
	return readLease - silences[needed-1]
}
