package process

import "github.com/ballast-lb/ballast/internal/platform/unixsock"

// WithSocketPath is [unixsock.WithPath].
func WithSocketPath(path string, use func(short string) error) error {
	return unixsock.WithPath(path, use)
}
