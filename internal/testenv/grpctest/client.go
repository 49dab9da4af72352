package grpctest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/certtest"
)

// Client is one grpc-go channel.
type Client struct {
	Conn *grpc.ClientConn
	stub testpb.TestServiceClient
}

// Dial returns a client without TLS, which closes when the test ends.
func Dial(t testing.TB, target string, options ...grpc.DialOption) *Client {
	t.Helper()
	defaults := []grpc.DialOption{grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy()}
	conn, err := grpc.NewClient(target, append(defaults, options...)...)
	if err != nil {
		t.Fatal(err)
	}
	return Over(t, conn)
}

// Over returns a client that uses conn, and closes it when the test ends.
func Over(t testing.TB, conn *grpc.ClientConn) *Client {
	t.Cleanup(func() { _ = conn.Close() })
	return &Client{Conn: conn, stub: testpb.NewTestServiceClient(conn)}
}

// DialTLS returns a client of the server at addr, which must have a certificate for host from package certtest.
func DialTLS(t testing.TB, addr, host string) *Client {
	t.Helper()
	return Dial(t, addr, grpc.WithTransportCredentials(credentials.NewTLS(certtest.Client(host))))
}

// Call makes a unary call, and returns the name that its trailers give.
func (c *Client) Call(ctx context.Context) (server string, err error) {
	return c.Echo(ctx, []byte("hello"))
}

// Echo is Call with a body, which must come back.
func (c *Client) Echo(ctx context.Context, body []byte) (server string, err error) {
	return c.unary(ctx, &testpb.SimpleRequest{Payload: &testpb.Payload{Body: body}})
}

// CallFor makes a unary call that asks to end with this code.
func (c *Client) CallFor(ctx context.Context, code codes.Code) (server string, err error) {
	return c.unary(ctx, &testpb.SimpleRequest{ResponseStatus: &testpb.EchoStatus{Code: int32(code)}})
}

func (c *Client) unary(ctx context.Context, request *testpb.SimpleRequest) (server string, err error) {
	ctx, cancel := context.WithTimeout(ctx, testenv.Patience)
	defer cancel()
	var trailer metadata.MD
	response, err := c.stub.UnaryCall(ctx, request, grpc.Trailer(&trailer))
	if err == nil && !bytes.Equal(response.GetPayload().GetBody(), request.GetPayload().GetBody()) {
		err = errors.New("the answer differs from what was sent")
	}
	return nameIn(trailer), err
}

func nameIn(trailer metadata.MD) string { return strings.Join(trailer.Get(nameKey), ",") }

// Stream is an open call that streams both ways.
type Stream struct {
	call testpb.TestService_FullDuplexCallClient
}

// OpenStream returns once a first message has come back. The stream is cut when the test ends.
func (c *Client) OpenStream(t testing.TB) *Stream {
	t.Helper()
	call, err := c.stub.FullDuplexCall(t.Context())
	if err != nil {
		t.Fatalf("opening a stream: %v", err)
	}
	s := &Stream{call}
	if err := s.Echo("first"); err != nil {
		t.Fatalf("the first message of a stream: %v", err)
	}
	return s
}

// Echo sends a message and returns an error unless it comes back.
func (s *Stream) Echo(message string) error {
	// If sending fails, the cause is in the answer.
	_ = s.call.Send(&testpb.StreamingOutputCallRequest{Payload: &testpb.Payload{Body: []byte(message)}})
	response, err := s.call.Recv()
	if got := string(response.GetPayload().GetBody()); err == nil && got != message {
		return fmt.Errorf("sent %q, and got %q back", message, got)
	}
	return err
}

// Finish ends the stream, and returns the name that its trailers give.
func (s *Stream) Finish() (server string, err error) {
	_ = s.call.CloseSend() // It never fails.
	return s.status()
}

// FinishWith has the server end the stream with this code, while the client is still sending.
func (s *Stream) FinishWith(code codes.Code) (server string, err error) {
	_ = s.call.Send(&testpb.StreamingOutputCallRequest{ResponseStatus: &testpb.EchoStatus{Code: int32(code)}})
	return s.status()
}

func (s *Stream) status() (server string, err error) {
	switch _, err = s.call.Recv(); {
	case err == nil:
		err = errors.New("the stream has one message too many")
	case errors.Is(err, io.EOF):
		err = nil
	}
	return nameIn(s.call.Trailer()), err
}
