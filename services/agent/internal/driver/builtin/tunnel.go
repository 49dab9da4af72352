package builtin

import (
	"context"
	"fmt"
	"io"
	"net/http"
)

// tunnel joins the client's connection to the node's, once the node has switched protocols. It may rightly be silent for hours.
func (c *call) tunnel(response *http.Response) {
	conn, client, err := http.NewResponseController(c.client).Hijack()
	if err != nil {
		c.answer(http.StatusBadGateway)
		return
	}
	defer conn.Close()
	a := c.attempt
	defer context.AfterFunc(a.ctx, func() { _ = conn.Close() })()

	// A failed write is kept, for Flush to return.
	_, _ = fmt.Fprint(client, "HTTP/1.1 101 Switching Protocols\r\n")
	_ = response.Header.Write(client)
	_, _ = fmt.Fprint(client, "\r\n")
	if client.Flush() != nil {
		return
	}
	// When one side has sent all that it has, the other may still answer. An error ends both.
	pipe := func(to halfCloser, from io.Reader) int64 {
		n, err := io.Copy(to, from)
		if err != nil || to.CloseWrite() != nil {
			a.cancel(nil)
		}
		return n
	}
	uploaded := make(chan struct{})
	go func() {
		defer close(uploaded)
		pipe(a.conn, client.Reader)
	}()
	a.bytes = pipe(conn.(halfCloser), a.conn.reader)
	<-uploaded
}

// halfCloser is a TCP connection, with or without TLS.
type halfCloser interface {
	io.Writer
	CloseWrite() error
}
