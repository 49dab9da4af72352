package natsapi

import (
	"bytes"
	"context"

	"github.com/nats-io/nats.go"
)

// pageBytes keeps a page from holding up the other answers on a connection.
const pageBytes = 512 << 10

// services fills at most half of a message, which is also more than any one service's state may take.
func (a *API) services(ctx context.Context, cursor []byte) (*nats.Msg, error) {
	page, err := a.Requests.Services(ctx, string(bytes.TrimSpace(cursor)), min(pageBytes, int(a.Conn.MaxPayload()/2)))
	if err != nil {
		return nil, err
	}
	return eventAnswer(page)
}
