package rig

import (
	"context"
	"errors"
	"net/http"
	"os"
	"path/filepath"

	"github.com/ballast-lb/ballast/internal/testenv/certtest"
)

// tlsHost is the name in the certificate of a proxy that serves HTTPS.
const tlsHost = "bench.test"

// forHTTPS returns an address, and a folder with the pair default.crt and default.key, whose key is ECDSA.
func (l *Lab) forHTTPS() (addr, certDir string, err error) {
	if certDir, err = l.Folder(); err != nil {
		return "", "", err
	}
	pair := certtest.Issue(tlsHost)
	err = errors.Join(
		l.FreeAddrs(&addr),
		os.WriteFile(filepath.Join(certDir, "default.crt"), pair.Cert, 0o600),
		os.WriteFile(filepath.Join(certDir, "default.key"), pair.Key, 0o600),
	)
	return addr, certDir, err
}

// HTTP2Conn carries the calls of several callers at once, over TLS.
type HTTP2Conn struct{ *http.ClientConn }

// DialHTTP2 opens a connection, and fails if the server offers no HTTP/2.
func DialHTTP2(ctx context.Context, addr string) (HTTP2Conn, error) {
	transport := &http.Transport{TLSClientConfig: certtest.Client(tlsHost), DisableCompression: true, Protocols: new(http.Protocols)}
	transport.Protocols.SetHTTP2(true)
	conn, err := transport.NewClientConn(ctx, "https", addr)
	return HTTP2Conn{conn}, err
}

// Get returns the body of an answer whose status is 200.
func (c HTTP2Conn) Get(path string) (string, error) {
	request, err := http.NewRequest(http.MethodGet, "https://"+tlsHost+path, nil)
	if err != nil {
		return "", err
	}
	body, err := readOK(c.RoundTrip(request))
	return string(body), err
}
