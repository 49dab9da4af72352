package haproxy

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/certs"
)

const (
	keysDir = "certs"
	// listFile says which hosts get each certificate.
	listFile = "list"
	// defaultFile is first in the list, and so for every other client. That entry cannot be replaced, only its content.
	defaultFile = "default.pem"
	// switchFile holds switchedOn if there is any certificate.
	switchFile = "switch.acl"
	switchedOn = "on"
	// hostsPerEntry keeps an entry of the longest names within [maxLine].
	hostsPerEntry = 30
)

// keyPath returns HAProxy's name for a file of the keys' folder.
func keyPath(file string) string { return "../" + keysDir + "/" + file }

// certificates is a [certs.Set] in HAProxy's terms. It never changes.
type certificates struct {
	// served is false if fallback is only a placeholder.
	served   bool
	fallback *certs.Certificate
	// entries is by file name. A name is a hash of its entry, so no entry is ever changed in place.
	entries map[string]listEntry
}

// listEntry is a line of the list. With filters, HAProxy ignores the names that the certificate itself holds.
type listEntry struct {
	certificate *certs.Certificate
	filters     string
}

func newCertificates(set certs.Set) (c *certificates, err error) {
	c = &certificates{served: set.Default != nil, fallback: set.Default, entries: map[string]listEntry{}}
	if !c.served {
		c.fallback, err = placeholder()
		return c, err
	}
	hosts, exceptions := map[*certs.Certificate][]string{}, wildcardExceptions(set)
	for _, host := range slices.Sorted(maps.Keys(set.ByHost)) {
		if certificate := set.ByHost[host]; len(exceptions[host]) > 0 {
			c.add(certificate, append([]string{host}, exceptions[host]...))
		} else {
			hosts[certificate] = append(hosts[certificate], host)
		}
	}
	for certificate, all := range hosts {
		for some := range slices.Chunk(all, hostsPerEntry) {
			c.add(certificate, some)
		}
	}
	return c, nil
}

// wildcardExceptions returns the negative filters of each wildcard. HAProxy chooses by the kind of key first, ECDSA
// before all, and only then prefers an exact name.
func wildcardExceptions(set certs.Set) map[string][]string {
	kind := func(c *certs.Certificate) x509.PublicKeyAlgorithm { return c.TLS().Leaf.PublicKeyAlgorithm }
	exceptions := map[string][]string{}
	for _, host := range slices.Sorted(maps.Keys(set.ByHost)) {
		_, parent, _ := strings.Cut(host, ".")
		if wildcard := set.ByHost["*."+parent]; wildcard != nil && kind(wildcard) != kind(set.ByHost[host]) {
			exceptions["*."+parent] = append(exceptions["*."+parent], "!"+host)
		}
	}
	return exceptions
}

func (c *certificates) add(certificate *certs.Certificate, filters []string) {
	entry := listEntry{certificate, strings.Join(filters, " ")}
	hash := sha256.Sum256(slices.Concat(slices.Concat(certificate.TLS().Certificate...), []byte(entry.filters)))
	c.entries[fmt.Sprintf("%x.pem", hash[:12])] = entry
}

func (e listEntry) line(file string) string { return keyPath(file) + " " + e.filters + "\n" }

// files returns the content of the keys' folder.
func (c *certificates) files() map[string][]byte {
	files := map[string][]byte{defaultFile: c.fallback.PEM(), switchFile: nil}
	if c.served {
		files[switchFile] = []byte(switchedOn + "\n")
	}
	// The filter is no host's name. With none at all, HAProxy would not apply the bind's settings after a change.
	list := []byte(listEntry{filters: "(default)"}.line(defaultFile))
	for _, file := range slices.Sorted(maps.Keys(c.entries)) {
		files[file] = c.entries[file].certificate.PEM()
		list = append(list, c.entries[file].line(file)...)
	}
	files[listFile] = list
	return files
}

// placeholder returns a certificate that lets HAProxy bind its port before there is a real one.
func placeholder() (*certs.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	blank := &x509.Certificate{Subject: pkix.Name{CommonName: "no certificate"}, NotBefore: time.Now(), NotAfter: time.Now()}
	certDER, err := x509.CreateCertificate(rand.Reader, blank, blank, key.Public(), key)
	if err != nil {
		return nil, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	return certs.Parse("placeholder",
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))
}
