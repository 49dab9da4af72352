package jskv

import (
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

func TestAReadLeaseEndsBeforeAnotherLeaderCanBeElected(t *testing.T) {
	const s = time.Second
	for _, c := range []struct {
		leader   string
		silences []time.Duration
		want     time.Duration
	}{
		{"a", nil, readLease},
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
		if got := readLeaseLeft(&info); got != c.want {
			t.Errorf("leader %q with followers silent for %v has %v left, want %v", c.leader, c.silences, got, c.want)
		}
	}
}
