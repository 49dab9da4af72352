// Package certs reads a folder of certificates, and chooses the one for each host name.
package certs

import (
	"bytes"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/internal/request/hostport"
)

// leastRSABits is what OpenSSL's usual security level accepts. One weaker key would make nginx or HAProxy refuse them all.
const leastRSABits = 2048

// Certificate is a chain and its key. It never changes.
type Certificate struct {
	// Name is that of its two files, without the extension. It may hold any character.
	Name string

	// hosts are in lower case. One that starts with "*." stands for any one label.
	hosts []string
	// pair is a pointer so that printing a Certificate shows no key.
	pair *tls.Certificate
}

// Parse reads a chain and its key from PEM. Its errors quote nothing of either.
func Parse(name string, chainPEM, keyPEM []byte) (*Certificate, error) {
	chainPEM, keyPEM = tidy(chainPEM), tidy(keyPEM)
	switch {
	case !bytes.Contains(chainPEM, []byte("-----BEGIN CERTIFICATE")):
		return nil, errors.New("the .crt file holds no certificate in PEM form")
	case bytes.Contains(keyPEM, []byte("-----BEGIN ENCRYPTED")), bytes.Contains(keyPEM, []byte("Proc-Type: 4,ENCRYPTED")):
		return nil, errors.New("the key has a passphrase; `openssl pkey` removes it")
	case !bytes.Contains(keyPEM, []byte("PRIVATE KEY-----")):
		return nil, errors.New("the .key file holds no private key in PEM form")
	}
	chain, err := parseChain(chainPEM)
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(chainPEM, keyPEM)
	if err != nil {
		// The library's message can quote the first line of a damaged key.
		return nil, errors.New("the key is damaged, or is not that of the first certificate in the .crt file")
	}
	pair.Leaf = chain[0]
	return &Certificate{Name: name, hosts: hostsOf(pair.Leaf), pair: &pair}, nil
}

// tidy puts each of PEM's markers at the start of a line, as Go needs. Files may have a byte order mark, be indented, or
// have been joined with no line end between them.
func tidy(text []byte) []byte {
	return []byte(strings.NewReplacer("-----BEGIN ", "\n-----BEGIN ", "-----END ", "\n-----END ").Replace(string(text)))
}

// isAuthority reports whether a file starts with the certificate of an authority, and not of a server.
func isAuthority(chainPEM []byte) bool {
	chain, err := parseChain(tidy(chainPEM))
	return err == nil && len(chain) > 0 && chain[0].IsCA && len(chain[0].DNSNames) == 0
}

func parseChain(chainPEM []byte) (chain []*x509.Certificate, err error) {
	for block, rest := pem.Decode(chainPEM); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" {
			continue
		}
		cert, err := x509.ParseCertificate(block.Bytes)
		if err == nil {
			err = checkStrength(cert)
		}
		if err != nil {
			return nil, fmt.Errorf("certificate %d of the .crt file: %w", len(chain)+1, err)
		}
		chain = append(chain, cert)
	}
	if len(chain) < bytes.Count(chainPEM, []byte("-----BEGIN CERTIFICATE")) {
		return nil, errors.New("the .crt file is cut short or damaged")
	}
	return chain, nil
}

func checkStrength(cert *x509.Certificate) error {
	if key, ok := cert.PublicKey.(*rsa.PublicKey); ok && key.N.BitLen() < leastRSABits {
		return fmt.Errorf("its RSA key has %d bits, and needs at least %d", key.N.BitLen(), leastRSABits)
	}
	// Nobody relies on the signature of a root.
	weak := []x509.SignatureAlgorithm{x509.MD5WithRSA, x509.SHA1WithRSA, x509.ECDSAWithSHA1}
	if slices.Contains(weak, cert.SignatureAlgorithm) && !bytes.Equal(cert.RawSubject, cert.RawIssuer) {
		return fmt.Errorf("its signature is %v, which clients no longer accept", cert.SignatureAlgorithm)
	}
	return nil
}

// hostsOf leaves out what is no host name, so that a proxy's configuration can hold each as it is.
func hostsOf(leaf *x509.Certificate) (hosts []string) {
	names := leaf.DNSNames
	if len(names) == 0 {
		names = []string{leaf.Subject.CommonName}
	}
	for _, name := range names {
		if name = strings.ToLower(name); hostport.IsName(strings.TrimPrefix(name, "*.")) {
			hosts = append(hosts, name)
		}
	}
	return hosts
}

// TLS returns the pair for Go's server.
func (c *Certificate) TLS() *tls.Certificate { return c.pair }

// PEM returns the chain and then the key, with nothing else that their files held.
func (c *Certificate) PEM() (text []byte) {
	for _, der := range c.pair.Certificate {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	}
	key, _ := x509.MarshalPKCS8PrivateKey(c.pair.PrivateKey) // It takes each kind of key that was parsed.
	return append(text, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
}

// Expiry returns the end of the certificate's validity.
func (c *Certificate) Expiry() time.Time { return c.pair.Leaf.NotAfter }

// checkValid says why a client would refuse the certificate at this time, or returns nil.
func (c *Certificate) checkValid(now time.Time) error {
	switch leaf := c.pair.Leaf; {
	case now.Before(leaf.NotBefore):
		return fmt.Errorf("it is not valid until %s", leaf.NotBefore.Format(time.RFC3339))
	case now.After(leaf.NotAfter):
		return fmt.Errorf("it expired at %s", leaf.NotAfter.Format(time.RFC3339))
	}
	return nil
}

// LogValue implements [slog.LogValuer].
func (c *Certificate) LogValue() slog.Value { return slog.StringValue(c.Name) }
