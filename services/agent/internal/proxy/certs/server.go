package certs

import "context"

// Server is a driver that can take HTTPS traffic on a second address, with the same routes.
type Server interface {
	// SetCertificates fails no call, and closes no connection. When it returns nil, new connections get these
	// certificates. After an error they get the earlier ones. It is called once before the driver's Start, and then at
	// any time until its Stop, also while Start runs, but not twice at once.
	SetCertificates(ctx context.Context, set Set) error
}
