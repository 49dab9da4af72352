package probe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/ballast-lb/ballast/internal/request/healthcheck"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// try makes one call, and returns why the upstream did not pass, or "". The path is the upstream's own, so no prefix is stripped.
func try(ctx context.Context, protocol lbr.Protocol, check lbr.HealthCheck, upstream lbr.Upstream) (fault string) {
	ctx, cancel := context.WithTimeout(ctx, time.Duration(check.Timeout))
	defer cancel()
	target, err := hostport.Canonical(cmp.Or(upstream.ResolvedAddress, upstream.Address))
	if err != nil {
		return err.Error()
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+target+check.Path, nil)
	if err != nil || request.URL.Host != target {
		return fmt.Sprintf("%.100q is not a path", check.Path)
	}
	request.Host = cmp.Or(check.Host, upstream.Address)
	request.Header.Set("User-Agent", "ballast-health-check")

	call, conn := get, &connection{protocol: protocol}
	if healthcheck.IsGRPC(protocol, check) {
		call = callGRPC
	}
	fault, err = call(conn.transport(ctx), request)
	switch {
	case err == nil:
		return fault
	case ctx.Err() != nil:
		return fmt.Sprintf("no answer within %v", check.Timeout)
	default:
		return cmp.Or(conn.otherProtocol(), describe(err))
	}
}

func get(transport http.RoundTripper, request *http.Request) (fault string, err error) {
	response, err := transport.RoundTrip(request)
	if err != nil {
		return "", err
	}
	_ = response.Body.Close() // The headers alone decide, and the body may never end.
	switch code := response.Header.Get(grpcStatus); {
	case response.ProtoMajor == 2 && code != "" && code != grpcOK:
		// Some gRPC servers give their refusal the status 200.
		return "a gRPC server refused the GET; set the check's path to " + healthcheck.GRPCPath, nil
	case response.StatusCode < http.StatusOK || response.StatusCode >= http.StatusBadRequest:
		return fmt.Sprintf("status %d", response.StatusCode), nil
	default:
		return "", nil
	}
}

// describe leaves out local ports, which differ with each try, and whatever the upstream sent.
func describe(err error) string {
	if lookup, ok := errors.AsType[*net.DNSError](err); ok {
		return "lookup: " + lookup.Err
	}
	if failed, ok := errors.AsType[*net.OpError](err); ok {
		return failed.Err.Error()
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return "the connection was closed with no answer"
	}
	return "no valid HTTP answer"
}
