package conformancetest

import (
	"cmp"
	"context"
	"fmt"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/internal/testenv/grpctest"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
)

var http2Cases = []testCase{
	{"GRPCWithoutTLS", testGRPCWithoutTLS},
	{"GRPCStatusInTrailers", testGRPCStatusInTrailers},
	{"StripPrefixKeepsEscapesOverH2C", testStripPrefixKeepsEscapesOverH2C},
}

func testStripPrefixKeepsEscapesOverH2C(s *scene) func() error {
	s.addUpstream(backend.Start(s.t, "a").Addr)
	s.service = drivertest.WithOptions(s.service, lbr.BallastOptions{Protocol: lbr.H2C, StripPrefix: true})
	return func() error {
		answer, err := backend.Call(s.proxy.URL(s.path() + "a%2Fb%41"))
		return cmp.Or(err, equal("the URI", answer.Received.URI, "/a%2Fb%41"))
	}
}

// serveGRPC gives the case a proxy of its own, since every gRPC server has the same paths.
func (s *scene) serveGRPC() {
	s.service, s.mayReload = drivertest.GRPCService(grpctest.Start(s.t, "a")), true
}

func testGRPCWithoutTLS(s *scene) func() error {
	s.serveGRPC()
	return func() error {
		ctx, cancel := context.WithTimeout(s.t.Context(), s.patience)
		defer cancel()
		name, err := grpctest.Dial(s.t, s.proxy.Addr).Call(ctx)
		return cmp.Or(err, equal("the server", name, "a"))
	}
}

// A server that fails after it has sent its header gives the status in its trailers.
func testGRPCStatusInTrailers(s *scene) func() error {
	s.serveGRPC()
	return func() error {
		server := grpctest.Start(s.t, "b")
		server.SendHeaderFirst()
		s.proxy.Put(drivertest.GRPCService(server))
		if _, err := s.proxy.GRPCClient().CallFor(s.t.Context(), codes.Internal); status.Code(err) != codes.Internal {
			return fmt.Errorf("the call ended with %w", err)
		}
		successes, failures := 0, 0
		return s.eventually(func() error {
			for _, node := range s.proxy.Adaptive().Outcomes()[s.service.Definition.ID].Nodes {
				successes, failures = successes+node.Successes, failures+node.Failures
			}
			return cmp.Or(equal("the count of failures", failures, 1), equal("the count of successes", successes, 0))
		})
	}
}
