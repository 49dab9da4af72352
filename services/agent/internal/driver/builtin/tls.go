package builtin

import (
	"context"
	"crypto/tls"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/certs"
)

// SetCertificates takes effect at once, and never fails.
func (d *Driver) SetCertificates(_ context.Context, set certs.Set) error {
	d.certificates.Store(&set)
	return nil
}

// tlsConfig allows only ciphers with forward secrecy and authenticated encryption. Those of TLS 1.3 all have both.
func (d *Driver) tlsConfig() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12,
		CipherSuites: []uint16{
			tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
			tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, tls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
			tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, tls.TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
		},
		NextProtos: []string{"h2", "http/1.1"},
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			if c := d.certificates.Load().Choose(hello.ServerName); c != nil {
				return c.TLS(), nil
			}
			// With no error, the client is told that the name is not known here.
			return nil, nil
		},
	}
}
