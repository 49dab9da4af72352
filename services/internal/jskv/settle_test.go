package jskv

import (
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

func TestAStreamSettlesOnceClientsHaveHadTimeToMove(t *testing.T) {
	const s = time.Second
	now := time.Now()
	for _, c := range []struct {
		name           string
		leading, quiet time.Duration
		want           bool
	}{
		{"all is well", time.Hour, s, false},
		{"a new leader", 19 * s, s, true},
		{"a follower that has just fallen silent", time.Hour, 4 * s, true},
		{"a follower that is long gone", time.Hour, 21 * s, false},
		{"a follower that this leader has never heard", 21 * s, 0, false},
	} {
		info := jetstream.StreamInfo{TimeStamp: now, Cluster: &jetstream.ClusterInfo{
			LeaderSince: new(now.Add(-c.leading)), Replicas: []*jetstream.PeerInfo{{Active: s}, {Active: c.quiet}},
		}}
		if got := changedLately(&info); got != c.want {
			t.Errorf("%s: got %v", c.name, got)
		}
	}
}
