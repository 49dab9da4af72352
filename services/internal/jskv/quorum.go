package jskv

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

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
