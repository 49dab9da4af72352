package probe

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/ballast-lb/ballast/internal/request/healthcheck"
	"github.com/ballast-lb/ballast/internal/testenv/grpctest"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

var grpcCheck = lbr.HealthCheck{Path: healthcheck.GRPCPath, Timeout: check.Timeout}

func serveH2C(t *testing.T, handle http.HandlerFunc) lbr.Upstream {
	t.Helper()
	server := httptest.NewUnstartedServer(handle)
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Start()
	t.Cleanup(server.Close)
	return lbr.Upstream{Address: server.Listener.Addr().String()}
}

func answeringGRPC(message, status string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if message == "" {
			w.Header().Set(grpcStatus, status)
			return
		}
		w.Header().Set("Trailer", grpcStatus)
		_, _ = io.WriteString(w, message)
		w.Header().Set(grpcStatus, status)
	}
}

func TestARealGRPCServerPassesOnlyWhileItIsServing(t *testing.T) {
	t.Parallel()
	server := grpctest.Start(t, "a")
	upstream := lbr.Upstream{Address: server.Addr}
	for status, want := range map[grpc_health_v1.HealthCheckResponse_ServingStatus]string{
		grpc_health_v1.HealthCheckResponse_SERVING:     "",
		grpc_health_v1.HealthCheckResponse_NOT_SERVING: "it says NOT_SERVING",
		grpc_health_v1.HealthCheckResponse_UNKNOWN:     "it does not say SERVING",
	} {
		server.Health.SetServingStatus("", status)
		if got := try(t.Context(), lbr.H2C, grpcCheck, upstream); got != want {
			t.Errorf("%v gives %q, want %q", status, got, want)
		}
	}
	if got := try(t.Context(), lbr.H2C, check, upstream); !strings.HasSuffix(got, "refused the GET; set the check's path to "+healthcheck.GRPCPath) {
		t.Errorf("a GET gives %q", got)
	}
	if got := try(t.Context(), lbr.HTTP1, grpcCheck, upstream); !strings.HasSuffix(got, "set options.ballast.protocol to h2c") {
		t.Errorf("HTTP/1.1 gives %q", got)
	}
}

func TestOneTryOverH2C(t *testing.T) {
	t.Parallel()
	const serving = "\x00\x00\x00\x00\x02\x08\x01"
	endless := func(w http.ResponseWriter, r *http.Request) {
		for r.Context().Err() == nil {
			_, _ = io.WriteString(w, serving)
		}
	}
	for name, test := range map[string]struct {
		check  lbr.HealthCheck
		handle http.HandlerFunc
		want   string
	}{
		"a GET":                {check, answering(http.StatusNoContent), ""},
		"an unready GET":       {check, answering(http.StatusServiceUnavailable), "status 503"},
		"a refusal with a 200": {check, answeringGRPC("", "12"), "a gRPC server refused the GET; set the check's path to " + healthcheck.GRPCPath},
		"serving":              {grpcCheck, answeringGRPC(serving, "0"), ""},
		"a later failure":      {grpcCheck, answeringGRPC(serving, "14"), "gRPC status 14"},
		"no health service":    {grpcCheck, answeringGRPC("", "12"), "the server does not have gRPC's health service, grpc.health.v1.Health"},
		"no message":           {grpcCheck, answeringGRPC("", "0"), notGRPC},
		"a short message":      {grpcCheck, answeringGRPC(serving[:6], "0"), notGRPC},
		"a plain 200":          {grpcCheck, answering(http.StatusOK), notGRPC},
		"a plain 404":          {grpcCheck, answering(http.StatusNotFound), "status 404"},
		"an endless answer":    {grpcCheck, endless, notGRPC},
	} {
		if got := try(t.Context(), lbr.H2C, test.check, serveH2C(t, test.handle)); got != test.want {
			t.Errorf("%s: got %q, want %q", name, got, test.want)
		}
	}
	if got := try(t.Context(), lbr.H2C, check, serve(t, http.NotFound)); got != "it speaks HTTP/1, and options.ballast.protocol is h2c" {
		t.Errorf("a server of HTTP/1.1 gives %q", got)
	}
}
