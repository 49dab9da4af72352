// Package grpctest gives tests real grpc-go servers, and clients that report which of them answered.
package grpctest

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/ballast-lb/ballast/internal/testenv"
)

// Path is the prefix of the paths of a [Server]'s methods.
const Path = "/grpc.testing.TestService/"

// nameKey carries a server's name in the trailers of each of its answers.
const nameKey = "x-backend"

// Server is a gRPC server that echoes what it gets. It also has gRPC's standard health service.
type Server struct {
	Name string
	// Addr is the host:port that it listens on.
	Addr   string
	Health *health.Server

	server *grpc.Server
	code   atomic.Uint32
	delay  atomic.Int64 // a time.Duration
	calls  atomic.Int64
	// headerFirst is set if a unary call's header goes out before its work begins.
	headerFirst atomic.Bool
}

// Start runs a server on a free loopback port until the test ends.
func Start(t testing.TB, name string) *Server {
	t.Helper()
	return StartAt(t, name, testenv.FreeAddr(t))
}

// StartAt is Start at a given address, and with options.
func StartAt(t testing.TB, name, addr string, options ...grpc.ServerOption) *Server {
	t.Helper()
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		t.Fatalf("starting gRPC server %s: %v", name, err)
	}
	s := &Server{Name: name, Addr: listener.Addr().String(), Health: health.NewServer(), server: grpc.NewServer(options...)}
	testpb.RegisterTestServiceServer(s.server, service{server: s})
	grpc_health_v1.RegisterHealthServer(s.server, s.Health)
	go func() { _ = s.server.Serve(listener) }()
	t.Cleanup(s.Kill)
	return s
}

// SetCode makes each later unary call end with this code. OK is the default.
func (s *Server) SetCode(code codes.Code) { s.code.Store(uint32(code)) }

// SetDelay makes each later unary call take this long.
func (s *Server) SetDelay(delay time.Duration) { s.delay.Store(int64(delay)) }

// SendHeaderFirst makes each later unary call send its header at once, so that even a failure's status comes in trailers.
func (s *Server) SendHeaderFirst() { s.headerFirst.Store(true) }

// Calls returns how many calls have reached the server.
func (s *Server) Calls() int { return int(s.calls.Load()) }

// Kill cuts every connection and refuses new ones, as a killed process would.
func (s *Server) Kill() { s.server.Stop() }

// Stop refuses new calls, and returns once the open ones have ended.
func (s *Server) Stop() { s.server.GracefulStop() }

type service struct {
	testpb.UnimplementedTestServiceServer
	server *Server
}

func (s service) UnaryCall(ctx context.Context, request *testpb.SimpleRequest) (*testpb.SimpleResponse, error) {
	s.server.calls.Add(1)
	if err := grpc.SetTrailer(ctx, metadata.Pairs(nameKey, s.server.Name)); err != nil {
		return nil, err
	}
	if s.server.headerFirst.Load() {
		if err := grpc.SendHeader(ctx, nil); err != nil {
			return nil, err
		}
	}
	select {
	case <-time.After(time.Duration(s.server.delay.Load())):
	case <-ctx.Done():
		return nil, status.FromContextError(ctx.Err()).Err()
	}
	code := max(codes.Code(s.server.code.Load()), codes.Code(request.GetResponseStatus().GetCode()))
	return &testpb.SimpleResponse{Payload: request.GetPayload()}, status.Error(code, "as the test asked")
}

func (s service) FullDuplexCall(stream testpb.TestService_FullDuplexCallServer) error {
	s.server.calls.Add(1)
	stream.SetTrailer(metadata.Pairs(nameKey, s.server.Name))
	for {
		request, err := stream.Recv()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case request.GetResponseStatus() != nil:
			return status.Error(codes.Code(request.GetResponseStatus().GetCode()), "as the test asked")
		}
		if err := stream.Send(&testpb.StreamingOutputCallResponse{Payload: request.GetPayload()}); err != nil {
			return err
		}
	}
}
