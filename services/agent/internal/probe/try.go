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

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// transport uses no proxy from the environment and follows no redirect, so nothing but the upstream is dialled.
var transport = &http.Transport{DisableKeepAlives: true, DisableCompression: true, MaxResponseHeaderBytes: 1 << 20}

// try makes one GET, and returns why the upstream did not pass, or "".
func try(ctx context.Context, check lbr.HealthCheck, upstream lbr.Upstream) (fault string) {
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
	response, err := transport.RoundTrip(request)
	switch {
	case err != nil && ctx.Err() != nil:
		return fmt.Sprintf("no answer within %v", check.Timeout)
	case err != nil:
		return describe(err)
	}
	_ = response.Body.Close() // The status alone decides, and the body may never end.
	if response.StatusCode < http.StatusOK || response.StatusCode >= http.StatusBadRequest {
		return fmt.Sprintf("status %d", response.StatusCode)
	}
	return ""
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
