package bus

import (
	"context"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/jskv"
)

// SendComparison publishes a comparison, and waits for no answer.
func (b *Bus) SendComparison(comparison events.Comparison) error {
	return send(b.client, events.ComparisonsSubject, comparison)
}

// SubscribeComparisons handles each comparison, one at a time, until ctx ends.
func (b *Bus) SubscribeComparisons(ctx context.Context, handle func(events.Comparison)) error {
	return b.subscribe(ctx, events.ComparisonsSubject, "", func(msg *nats.Msg) {
		var comparison events.Comparison
		if b.client.DecodeOrSkip(jskv.Message{Subject: msg.Subject, Data: msg.Data}, &comparison) {
			handle(comparison)
		}
	})
}
