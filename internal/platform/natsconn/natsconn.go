// Package natsconn connects to NATS in the way that every service needs.
package natsconn

import (
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"time"

	"github.com/nats-io/nats.go"
)

// Dial returns a connection that reconnects without limit, even if no server is running yet.
func Dial(urls, name string, log *slog.Logger, extra ...nats.Option) (*nats.Conn, error) {
	options := []nats.Option{
		nats.Name(name),
		nats.RetryOnFailedConnect(true),
		nats.MaxReconnects(-1),
		nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(200 * time.Millisecond),
		// A buffered write could be sent long after its caller has abandoned it.
		nats.ReconnectBufSize(-1),
		// A server that stops without closing the connection is detected within 6 s.
		nats.PingInterval(2 * time.Second),
		nats.MaxPingsOutstanding(2),
		nats.NoCallbacksAfterClientClose(),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) { log.Warn("lost the connection to NATS", "cause", err) }),
		nats.ReconnectHandler(func(conn *nats.Conn) { log.Info("connected to NATS again", "server", conn.ConnectedUrlRedacted()) }),
		// A denied publish looks like a timeout. Only this handler gets its cause.
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { log.Warn("NATS reports an error", "cause", err) }),
	}
	conn, err := nats.Connect(urls, append(options, extra...)...)
	if _, ok := errors.AsType[*url.Error](err); ok {
		// The parser's error quotes the URL, which may hold a password.
		return nil, errors.New("BALLAST_NATS_URL is not a list of URLs such as nats://host:4222")
	} else if err != nil {
		return nil, fmt.Errorf("connect to NATS: %w", err)
	}
	return conn, nil
}
