package e2e

import (
	"testing"

	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/ballast-lb/ballast/internal/request/healthcheck"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/grpctest"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func TestAGRPCServerUnderAWildcardIsAddedOnceItIsServing(t *testing.T) {
	t.Parallel()
	serve, node := start(t, "serve"), grpctest.Start(t, "a")
	service := withOptions(api.Service("rpc"), func(o *lbr.BallastOptions) {
		o.Protocol, o.HealthCheck = lbr.H2C, &lbr.HealthCheck{Path: healthcheck.GRPCPath}
	})
	service.Domains = []string{"*.shop.test"}

	node.Health.SetServingStatus("", grpc_health_v1.HealthCheckResponse_NOT_SERVING)
	serve.Post(api.Add("first", service, node.Addr))
	serve.waitsFor("first", "it says NOT_SERVING")
	node.Health.Resume()
	if response := serve.Await("first"); response.State != lbr.Success || len(response.Warnings) > 0 {
		t.Errorf("got %+v", response)
	}
}
