package builtin

import (
	"errors"
	"io"
	"net/http"
)

// replayRoom is about how much of a body is kept. A node that refuses a call has had little time to take more.
const replayRoom = 64 << 10

var errStreamEnded = errors.New("the stream to the upstream has ended")

// replay is the body of a call to an h2c node. It keeps its start, for a node that turns out not to have taken the call.
// Close ends a Read that waits for the client, since Go's client reports a stream's failure only once that has returned.
type replay struct {
	body   io.Reader
	closed chan struct{}

	// reading gives the result of a read of body, and is nil if none is under way.
	reading chan readResult
	// kept has been read from body, up to err, and passed on up to offset.
	kept   []byte
	offset int
	err    error
	// room is the length at which kept is dropped, and dropped is set once it has been.
	room    int
	dropped bool
}

type readResult struct {
	buffer *[bufferSize]byte
	n      int
	err    error
}

// keepBody gives a request a body that [rewind] works on.
func keepBody(request *http.Request) {
	if _, kept := request.Body.(*replay); kept || request.Body == nil {
		return
	}
	r := &replay{body: request.Body, closed: make(chan struct{}, 1)}
	// The last read fills the trailers in, and must not do so while a second try reads their names.
	if len(request.Trailer) == 0 {
		r.room = replayRoom
	}
	request.Body = r
}

// rewind makes a body ready for another try, and reports whether it could.
func rewind(body io.Reader) bool {
	r, ok := body.(*replay)
	if !ok || r.dropped {
		return body == nil
	}
	r.offset, r.closed = 0, make(chan struct{}, 1)
	return true
}

func (r *replay) Read(p []byte) (int, error) {
	if r.offset == len(r.kept) && r.err == nil && !r.awaitMore() {
		return 0, errStreamEnded
	}
	n := copy(p, r.kept[r.offset:])
	if r.offset += n; r.offset < len(r.kept) {
		return n, nil
	}
	return n, r.err
}

// awaitMore returns false if Close comes first. The read then goes on, for the next try.
func (r *replay) awaitMore() bool {
	if len(r.kept) >= r.room {
		r.kept, r.offset, r.room, r.dropped = r.kept[:0], 0, 0, true
	}
	if r.reading == nil {
		r.reading = make(chan readResult, 1)
		go readOnce(r.body, r.reading)
	}
	select {
	case read := <-r.reading:
		r.kept, r.err, r.reading = append(r.kept, read.buffer[:read.n]...), read.err, nil
		buffers.Put(read.buffer)
		return true
	case <-r.closed:
		return false
	}
}

func readOnce(body io.Reader, result chan<- readResult) {
	buffer := buffers.Get().(*[bufferSize]byte)
	n, err := body.Read(buffer[:])
	result <- readResult{buffer, n, err}
}

func (r *replay) Close() error {
	select {
	case r.closed <- struct{}{}:
	default:
	}
	return nil
}
