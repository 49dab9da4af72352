package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"
)

// schemeError is a call whose URL has http:// for a port that speaks HTTPS, or the reverse.
type schemeError struct{ speaks, scheme, host string }

func (e schemeError) Error() string {
	return fmt.Sprintf("that port speaks %s; use %s://%s", e.speaks, e.scheme, e.host)
}

// checkScheme returns a [schemeError] if that explains why a call failed, and otherwise the failure.
func (r *apiClient) checkScheme(request *http.Request, failure error) error {
	target := request.URL
	if errors.Is(failure, http.ErrSchemeMismatch) {
		return schemeError{"plain HTTP", "http", target.Host}
	}
	// Servers answer plain HTTP on a TLS port with a 400, an alert or nothing, so only a handshake can tell.
	status, answered := errors.AsType[statusError](failure)
	suspect := !neverSent(failure) && (!answered || status.code == http.StatusBadRequest && status.message == "")
	if proxy, _ := http.ProxyFromEnvironment(request); !suspect || target.Scheme != "http" || proxy != nil || r.reached.Load() {
		return failure
	}
	if address := net.JoinHostPort(target.Hostname(), cmp.Or(target.Port(), "80")); speaksTLS(request.Context(), address) {
		return schemeError{"HTTPS", "https", address}
	}
	return failure
}

// speaksTLS sends nothing but a handshake.
func speaksTLS(ctx context.Context, address string) bool {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	conn, err := new(tls.Dialer).DialContext(ctx, "tcp", address)
	if err == nil {
		_ = conn.Close()
		return true
	}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	network, failed := errors.AsType[*net.OpError](err)
	// That is how package tls reports an alert from the server.
	return untrusted || failed && network.Op == "remote error"
}
