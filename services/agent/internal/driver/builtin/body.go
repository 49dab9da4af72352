package builtin

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

// upload is a request's body on its way to the node.
type upload struct {
	try  *try
	body io.Reader
	// held is set until the node has asked for the body, since reading it tells the client to send it.
	held bool
}

func (u *upload) Read(p []byte) (int, error) {
	t := u.try
	// The request is read once more after its end, when the server may have closed the body.
	if !t.uploading.Load() {
		return 0, io.EOF
	}
	if u.held {
		u.held = false
		select {
		case <-t.proceed:
		case <-time.After(continueTimeout):
		case <-t.ctx.Done():
			return 0, t.ctx.Err()
		}
	}
	t.silence.Stop()
	defer t.awaitNode()
	n, err := u.body.Read(p)
	if errors.Is(err, io.EOF) {
		t.uploading.Store(false)
	} else if err != nil {
		t.pick.end(health.Ignored) // The client's body is broken, and no node could have done better.
		t.cancel(err)
	}
	return n, err
}

// Close leaves the body to the server.
func (*upload) Close() error { return nil }

// download is an answer's body on its way to the client.
type download struct {
	try       *try
	body      io.Reader
	keepAlive bool
}

func (d download) Read(p []byte) (int, error) {
	d.try.awaitNode()
	defer d.try.silence.Stop()
	n, err := d.body.Read(p)
	if errors.Is(err, io.EOF) {
		d.try.received = d.keepAlive
	} else if err != nil {
		err = cmp.Or(context.Cause(d.try.ctx), err)
	}
	return n, err
}

// Close leaves the connection to the end of the try. Closing the body itself would read all that is left of it.
func (download) Close() error { return nil }

// tunnel is an upgraded connection, which may rightly be silent for hours.
type tunnel struct{ conn *nodeConn }

func (t tunnel) Read(p []byte) (int, error)  { return t.conn.reader.Read(p) }
func (t tunnel) Write(p []byte) (int, error) { return t.conn.Write(p) }
func (t tunnel) CloseWrite() error           { return t.conn.CloseWrite() }
func (t tunnel) Close() error                { return t.conn.Close() }
