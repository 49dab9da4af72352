package natsserver

import (
	"crypto/tls"
	"fmt"

	"github.com/nats-io/nats-server/v2/server"
)

// TLS names PEM files. With a certificate, the client and cluster ports take only TLS.
type TLS struct {
	Cert, Key string
	// PeerCA signs the certificates of peers. Without it, the system's authorities do.
	PeerCA string
	// ClientCA, if set, must have signed a certificate that each client shows.
	ClientCA string
}

func (t TLS) apply(options *server.Options) (err error) {
	if t.Cert == "" {
		return nil
	}
	if options.TLSConfig, err = t.load(t.ClientCA); err != nil {
		return err
	}
	if options.Cluster.Name == "" {
		return nil
	}
	peers, err := t.load(t.PeerCA)
	if err != nil {
		return err
	}
	// Either end of a route may be the one that dialled.
	peers.ClientAuth, peers.RootCAs = tls.RequireAndVerifyClientCert, peers.ClientCAs
	options.Cluster.TLSConfig = peers
	return nil
}

func (t TLS) load(ca string) (*tls.Config, error) {
	config, err := server.GenTLSConfig(&server.TLSConfigOpts{CertFile: t.Cert, KeyFile: t.Key, CaFile: ca, Verify: ca != ""})
	if err != nil {
		return nil, fmt.Errorf("read NATS's certificates: %w", err)
	}
	return config, nil
}
