package driver

import (
	"context"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/certs"
)

// TLSServer is a [Driver] that can take HTTPS traffic on a second address, with the same routes.
type TLSServer interface {
	// SetCertificates fails no call, and closes no connection. When it returns nil, new connections get these
	// certificates. After an error they get the earlier ones. It is called once before Start, and then at any time
	// until Stop, but not twice at once.
	SetCertificates(ctx context.Context, set certs.Set) error
}
