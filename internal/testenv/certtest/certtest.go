// Package certtest issues certificates from an authority that exists only in the test's process.
package certtest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"
)

// issuer is a certificate that can sign others.
type issuer struct {
	cert *x509.Certificate
	key  crypto.Signer
}

// authority returns the root and its intermediate. Clients trust only the root, so a server must send the whole chain.
var authority = sync.OnceValues(func() (root, intermediate issuer) {
	newIssuer := func(name string, parent *issuer) issuer {
		key := newKey()
		template := &x509.Certificate{
			Subject: pkix.Name{CommonName: name}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(1, 0, 0),
			IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
		}
		if parent == nil {
			parent = &issuer{template, key}
		}
		return issuer{parent.sign(template, key), key}
	}
	root = newIssuer("test root", nil)
	return root, newIssuer("test intermediate", &root)
})

func (i issuer) sign(template *x509.Certificate, key crypto.Signer) *x509.Certificate {
	return must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, template, i.cert, key.Public(), i.key))))
}

func newKey() crypto.Signer { return must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// RootPEM returns the certificate that clients must trust.
func RootPEM() []byte {
	root, _ := authority()
	return encode(root.cert)
}

func encode(cert *x509.Certificate) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})
}

// Client returns the settings of a client that trusts the authority, and asks for this name.
func Client(serverName string) *tls.Config {
	root, _ := authority()
	roots := x509.NewCertPool()
	roots.AddCert(root.cert)
	return &tls.Config{RootCAs: roots, ServerName: serverName}
}

// Pair is a certificate with its chain, and its key.
type Pair struct {
	Leaf *x509.Certificate
	// Cert and Key are in PEM.
	Cert, Key []byte
}

// Spec describes a certificate. By default it has an ECDSA key, and is valid from an hour ago for 90 days.
type Spec struct {
	// Hosts are names and IP addresses.
	Hosts               []string
	CommonName          string
	Key                 crypto.Signer
	NotBefore, NotAfter time.Time
}

// Issue returns a new pair for these hosts.
func Issue(hosts ...string) Pair { return Spec{Hosts: hosts}.Issue() }

// Issue returns a new pair.
func (s Spec) Issue() Pair {
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: s.CommonName}, NotBefore: s.NotBefore, NotAfter: s.NotAfter,
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	if s.NotBefore.IsZero() {
		template.NotBefore = time.Now().Add(-time.Hour)
	}
	if s.NotAfter.IsZero() {
		template.NotAfter = time.Now().AddDate(0, 0, 90)
	}
	for _, host := range s.Hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	if s.Key == nil {
		s.Key = newKey()
	}
	_, intermediate := authority()
	leaf := intermediate.sign(template, s.Key)
	return Pair{
		Leaf: leaf, Cert: append(encode(leaf), encode(intermediate.cert)...),
		Key: pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(s.Key))}),
	}
}

// Write puts the pair in dir, as name.crt and name.key.
func (p Pair) Write(t testing.TB, dir, name string) Pair {
	t.Helper()
	for extension, content := range map[string][]byte{".crt": p.Cert, ".key": p.Key} {
		if err := os.WriteFile(filepath.Join(dir, name+extension), content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return p
}

// Served returns the certificate that the server at addr gives a new client that asks for this name. An empty name
// asks for none. The certificate is not verified.
func Served(addr, serverName string) (*x509.Certificate, error) {
	conn, err := tls.DialWithDialer(&net.Dialer{Timeout: 10 * time.Second}, "tcp", addr, &tls.Config{ServerName: serverName, InsecureSkipVerify: true})
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	return conn.ConnectionState().PeerCertificates[0], nil
}
