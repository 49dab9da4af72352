// Package e2e tests the built binary, with real proxies, backends and sockets.
package e2e
