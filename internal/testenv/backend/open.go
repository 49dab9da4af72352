package backend

import (
	"context"
	"fmt"
	"testing"

	"github.com/coder/websocket"

	"github.com/ballast-lb/ballast/internal/testenv"
)

// HeldCall is a call that a backend keeps open until the test finishes it.
type HeldCall struct {
	release chan struct{}
	done    chan struct{}
	answer  Answer
	err     error
}

// Hold calls url, which must lead to b, and returns once b has the call and has sent nothing.
func (b *Backend) Hold(t testing.TB, url string, options ...Option) *HeldCall {
	t.Helper()
	return b.open(t, url, append(options, Header(actionHeader, actionHold)), func() {})
}

// Stream calls url, which must lead to b, and returns once the first byte of
// the answer has come through while b still holds back the rest.
func (b *Backend) Stream(t testing.TB, url string, options ...Option) *HeldCall {
	t.Helper()
	begun := make(chan struct{})
	held := b.open(t, url, append(options, Header(actionHeader, actionStream)), func() { close(begun) })
	select {
	case <-begun:
	case <-held.done:
		t.Fatalf("the first byte that %s streamed never came through: %v", b.Name, held.err)
	}
	return held
}

func (b *Backend) open(t testing.TB, url string, options []Option, onFirstByte func()) *HeldCall {
	t.Helper()
	held := &HeldCall{done: make(chan struct{})}
	go func() {
		defer close(held.done)
		held.answer, held.err = call(url, options, onFirstByte)
	}()
	select {
	case held.release = <-b.held:
	case <-held.done:
		t.Fatalf("the call to %s never reached %s: answered by %s, error %v", url, b.Name, held.answer.From(), held.err)
	}
	return held
}

// Finish lets the backend answer, and returns an error unless all of its answer arrives.
func (h *HeldCall) Finish() error {
	close(h.release)
	<-h.done
	if h.err == nil && h.answer.Backend == "" {
		return fmt.Errorf("the held call was answered by the load balancer, with %d", h.answer.Status)
	}
	return h.err
}

// Socket is an open WebSocket to a backend.
type Socket struct {
	// Backend names the backend at the other end.
	Backend string
	conn    *websocket.Conn
}

// DialSocket opens a WebSocket to an http URL. It closes when the test ends.
func DialSocket(t testing.TB, url string) *Socket {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	conn, response, err := websocket.Dial(ctx, url, nil) //nolint:bodyclose // the connection owns the body
	if err != nil {
		t.Fatalf("opening a WebSocket to %s: %v", url, err)
	}
	socket := &Socket{Backend: response.Header.Get(nameHeader), conn: conn}
	t.Cleanup(socket.Close)
	return socket
}

// Echo sends a message and returns an error unless it comes back.
func (s *Socket) Echo(message string) error {
	ctx, cancel := context.WithTimeout(context.Background(), testenv.Patience)
	defer cancel()
	if err := s.conn.Write(ctx, websocket.MessageText, []byte(message)); err != nil {
		return err
	}
	_, reply, err := s.conn.Read(ctx)
	if err != nil {
		return err
	}
	if string(reply) != message {
		return fmt.Errorf("sent %q and got %q back", message, reply)
	}
	return nil
}

// Close drops the connection.
func (s *Socket) Close() { _ = s.conn.CloseNow() }
