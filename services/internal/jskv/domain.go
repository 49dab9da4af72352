package jskv

import (
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// PublishAsync starts a write, and does not retry it.
func (c *Client) PublishAsync(msg *nats.Msg, options ...jetstream.PublishOpt) (jetstream.PubAckFuture, error) {
	return c.JS.PublishMsgAsync(c.addressed(msg), options...)
}

// addressed returns the message as it must be sent. A leaf node passes
// on a write to a bucket only if its subject names the JetStream domain.
func (c *Client) addressed(msg *nats.Msg) *nats.Msg {
	if c.apiPrefix == jetstream.DefaultAPIPrefix || !strings.HasPrefix(msg.Subject, bucketPrefix) {
		return msg
	}
	return &nats.Msg{Subject: c.apiPrefix + msg.Subject, Header: msg.Header, Data: msg.Data}
}
