package store

import (
	"context"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
)

// outcomesConfig keeps outcomes for only as long as they are worth pooling, and
// in bounded memory whatever clients send.
func outcomesConfig() jetstream.StreamConfig {
	return jetstream.StreamConfig{
		Name: "BALLAST_OUTCOMES", Subjects: []string{events.OutcomesPrefix + "*"},
		Storage: jetstream.MemoryStorage, MaxAge: 2 * time.Second, MaxBytes: 32 << 20, MaxMsgSize: 1 << 20,
	}
}

// SendOutcomes publishes a summary in the name of a client, and waits for no answer.
func (s *Store) SendOutcomes(client, serviceID string, summary events.Outcomes) error {
	// Health-stats tells clients apart by the source of their events.
	named := Store{conn: s.conn, source: s.source + "/" + events.Token(client)}
	return named.send(events.OutcomesSubject(serviceID), summary)
}

// OutcomeEntry is whatever a client published on an [events.OutcomesSubject].
type OutcomeEntry struct {
	// Service is the [events.Token] of the service's id.
	Service  string
	Data     []byte
	Sequence uint64
	// Stored is when the broker took the message.
	Stored time.Time
}

// FollowOutcomes reads the last moments' outcomes, and then each new one.
func (s *Store) FollowOutcomes(ctx context.Context) (*Feed[OutcomeEntry], error) {
	return follow(ctx, s, s.outcomes, jetstream.OrderedConsumerConfig{}, func(msg jetstream.Msg, sequence uint64) (*OutcomeEntry, error) {
		meta, err := msg.Metadata()
		if err != nil {
			return nil, err
		}
		service := strings.TrimPrefix(msg.Subject(), events.OutcomesPrefix)
		return &OutcomeEntry{Service: service, Data: msg.Data(), Sequence: sequence, Stored: meta.Timestamp}, nil
	})
}
