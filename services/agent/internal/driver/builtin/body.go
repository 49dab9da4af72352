package builtin

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

// bufferSmallBody reads the body of a call that is about to be held. Go's server notices that
// a client has left only once its body has been read, and such a call must not be sent.
func bufferSmallBody(request *http.Request) error {
	if request.ContentLength <= 0 || request.ContentLength > bufferSize || request.Header.Get("Expect") != "" {
		return nil
	}
	body, err := io.ReadAll(request.Body)
	request.Body = io.NopCloser(bytes.NewReader(body))
	return err
}

// upload is a request's body on its way to the node.
type upload struct {
	attempt *attempt
	body    io.Reader
	// held is set until the node has asked for the body, since reading it tells the client to send it.
	held bool
}

func (u *upload) Read(p []byte) (int, error) {
	a := u.attempt
	// The request is read once more after its end, when the server may have closed the body.
	if !a.uploading.Load() {
		return 0, io.EOF
	}
	if err := a.ctx.Err(); err != nil {
		return 0, err
	}
	if u.held {
		u.held = false
		select {
		case <-a.proceed:
		case <-time.After(continueTimeout):
		case <-a.ctx.Done():
			return 0, a.ctx.Err()
		}
	}
	a.silence.Stop()
	defer a.awaitNode()
	n, err := u.body.Read(p)
	if errors.Is(err, io.EOF) {
		a.uploading.Store(false)
	} else if err != nil && !errors.Is(err, errStreamEnded) {
		a.pick.end(health.Ignored) // The client's body is broken, and no node could have done better.
		a.cancel(err)
	}
	return n, err
}

// Close leaves the client's own body to the server.
func (u *upload) Close() error {
	if r, ok := u.body.(*replay); ok {
		return r.Close()
	}
	return nil
}

// download is an answer's body on its way to the client.
type download struct {
	attempt   *attempt
	body      io.Reader
	keepAlive bool
}

func (d download) Read(p []byte) (int, error) {
	d.attempt.awaitNode()
	defer d.attempt.silence.Stop()
	n, err := d.body.Read(p)
	if d.attempt.grpc && d.attempt.bytes == 0 && n > 0 {
		d.attempt.pick.stopClock(true)
	}
	d.attempt.bytes += int64(n)
	if errors.Is(err, io.EOF) {
		d.attempt.received = d.keepAlive
	} else if err != nil {
		err = d.attempt.causeOr(err)
	}
	return n, err
}

// Close leaves the connection to the end of the attempt. Closing the body itself would read all that is left of it.
func (download) Close() error { return nil }
