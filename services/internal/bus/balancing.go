package bus

import (
	"bytes"
	"context"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/jskv"
)

// SendOutcomes publishes a summary in the name of a client, and waits for no answer.
func (b *Bus) SendOutcomes(clientName, serviceID string, summary events.Outcomes) error {
	// Health-stats identifies a client by the source of its events.
	named := *b.client
	named.Source += "/" + events.Token(clientName)
	return send(&named, events.OutcomesSubject(serviceID), summary)
}

// OutcomeEntry is whatever a client published on an [events.OutcomesSubject].
type OutcomeEntry struct {
	// Service is the [events.Token] of the service's id.
	Service  string
	Data     []byte
	Sequence uint64
	// Stored is when the server received the message.
	Stored time.Time
}

// WatchOutcomes reads the outcomes that have not expired, and then each new one.
func (b *Bus) WatchOutcomes(ctx context.Context) (*jskv.Watcher[OutcomeEntry], error) {
	return jskv.Watch(ctx, b.outcomes, jskv.Filter{}, func(msg jskv.Message) (*OutcomeEntry, error) {
		service := strings.TrimPrefix(msg.Subject, events.OutcomesPrefix)
		return &OutcomeEntry{Service: service, Data: msg.Data, Sequence: msg.Sequence, Stored: msg.Time}, nil
	})
}

// SubscribeWeights handles the weights that are published on a subject, one at
// a time, until ctx ends. If handle is too slow, messages are dropped.
func (b *Bus) SubscribeWeights(ctx context.Context, subject string, handle func(events.Weights)) error {
	return b.subscribe(ctx, subject, "", func(msg *nats.Msg) {
		var weights events.Weights
		if b.client.DecodeOrSkip(jskv.Message{Subject: msg.Subject, Data: msg.Data}, &weights) {
			handle(weights)
		}
	})
}

// SampleWeights is [Bus.SubscribeWeights] for all services, but decodes only the messages that
// wanted selects. It gets the token of the service's id, and whether the message may report traffic.
func (b *Bus) SampleWeights(ctx context.Context, wanted func(token string, hasTraffic bool) bool, handle func(events.Weights)) error {
	return b.subscribe(ctx, events.WeightsPrefix+"*", "", func(msg *nats.Msg) {
		var weights events.Weights
		hasTraffic := bytes.Contains(msg.Data, []byte(`"callsPerSecond"`))
		if wanted(strings.TrimPrefix(msg.Subject, events.WeightsPrefix), hasTraffic) && events.Decode(msg.Data, &weights) == nil {
			handle(weights)
		}
	})
}
