package jskv

import (
	"context"
	"fmt"

	"github.com/nats-io/nats.go/jetstream"
)

// settleTime is how long a client may need to find a server that reaches a stream's
// leader. In a cluster of three, it may try two in vain.
const settleTime = 2 * CallTimeout

// Unsettled returns the name of a stream that has lately changed its leader or lost a follower, or "" if none has.
//
// A server passes messages on only to its direct peers. So when one link is cut, each stream is out of reach for the
// clients of some server. That changes with each election, and the server that cannot hear the leader keeps calling them.
func Unsettled(ctx context.Context, streams ...*Stream) (name string, _ error) {
	for _, stream := range streams {
		if !stream.clustered() {
			continue
		}
		info, err := stream.LeaderInfo(ctx)
		if err != nil {
			return "", fmt.Errorf("stream %s: %w", stream.Name(), err)
		}
		if changedLately(info) {
			return stream.Name(), nil
		}
	}
	return "", nil
}

// changedLately uses only the leader's clock.
func changedLately(info *jetstream.StreamInfo) bool {
	if info.Cluster == nil {
		return false
	}
	if since := info.Cluster.LeaderSince; since != nil && info.TimeStamp.Sub(*since) < settleTime {
		return true
	}
	for _, follower := range info.Cluster.Replicas {
		if follower.Active > readLease && follower.Active < settleTime {
			return true
		}
	}
	return false
}
