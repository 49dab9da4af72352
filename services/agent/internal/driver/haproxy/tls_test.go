package haproxy

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/internal/testenv/certtest"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/certs"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

// newTLSRig returns a rig whose drivers serve HTTPS, and read cfg when they start.
func newTLSRig(t *testing.T, cfg *filedriver.Config) *rig {
	r := &rig{t: t}
	r.Proxy = drivertest.NewTLSProxy(t, func(drivertest.Settings) drivertest.Factory {
		return func(t *testing.T, addr, dir string) driver.Driver {
			cfg.TLSAddr = r.TLSAddr
			return newDriver(t, *cfg, addr, dir, r)
		}
	}, drivertest.Settings{})
	return r
}

func (r *rig) served(serverName string, want certtest.Pair) error {
	got, err := certtest.Served(r.TLSAddr, serverName)
	if err == nil && !got.Equal(want.Leaf) {
		return fmt.Errorf("a client of %q got another certificate, for %.5q", serverName, got.DNSNames[0])
	}
	return err
}

func (r *rig) expectServed(serverName string, want certtest.Pair) {
	r.t.Helper()
	if err := r.served(serverName, want); err != nil {
		r.t.Error(err)
	}
}

// keyFiles returns the mode of each file in the driver's folder that holds a pair's key.
func (r *rig) keyFiles(pair certtest.Pair) (modes []fs.FileMode) {
	r.t.Helper()
	err := filepath.WalkDir(r.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		content, _ := os.ReadFile(path)
		if info, err := entry.Info(); err == nil && strings.Contains(string(content), strings.Fields(string(pair.Key))[4]) {
			modes = append(modes, info.Mode())
		}
		return nil
	})
	if err != nil {
		r.t.Fatal(err)
	}
	return modes
}

// manyHosts returns names of about 60 bytes.
func manyHosts(count int) (hosts []string) {
	for i := range count {
		hosts = append(hosts, fmt.Sprintf("%055d.test", i))
	}
	return hosts
}

func TestCertificatesChangeWithNoReload(t *testing.T) {
	t.Parallel()
	r, a := newTLSRig(t, &filedriver.Config{}), backend.Start(t, "a")
	old := certtest.Issue(drivertest.Host)
	r.SetCertificates(map[string]certtest.Pair{"app": old})
	r.Start(drivertest.Service("app", "/app", a))
	r.Apply(driver.Change{Put: []driver.Service{drivertest.Service("waits", "/waits", a)}, SkipReload: true})

	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		t.Fatal(err)
	}
	hosts := manyHosts(350)
	pairs := map[string]certtest.Pair{
		"app": certtest.Issue(drivertest.Host), "large": certtest.Issue(hosts...),
		// By itself, HAProxy prefers any ECDSA certificate to one with RSA.
		"wildcard": certtest.Issue("*.shop.test"), "exact": certtest.Spec{Hosts: []string{"eu.shop.test"}, Key: key}.Issue(),
	}
	r.SetCertificates(pairs)
	want := map[string]string{
		drivertest.Host: "app", "": "app", hosts[0]: "large", hosts[349]: "large", "us.shop.test": "wildcard", "eu.shop.test": "exact",
	}
	for host, name := range want {
		r.expectServed(host, pairs[name])
	}
	// A client with no name gets the default entry, which must still have the bind's settings.
	conn, err := tls.Dial("tcp", r.TLSAddr, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"h2"}})
	if err != nil {
		t.Fatal(err)
	}
	if protocol := conn.ConnectionState().NegotiatedProtocol; conn.Close() != nil || protocol != "h2" {
		t.Errorf("a client with no name is to speak %q, want h2", protocol)
	}
	r.Expect("/waits", "404")
	r.expectReloads(0)
	if modes := r.keyFiles(old); len(modes) > 0 {
		t.Errorf("the old key is still in %d files", len(modes))
	}
	if modes := r.keyFiles(pairs["exact"]); len(modes) != 1 || modes[0] != 0o600 {
		t.Errorf("a key is in files with the modes %v", modes)
	}

	if err := os.RemoveAll(filepath.Join(r.Dir, keysDir)); err != nil {
		t.Fatal(err)
	}
	r.killProxy()
	for host, name := range want {
		testenv.Eventually(t, func() error { return r.served(host, pairs[name]) })
	}

	r.SetCertificates(nil)
	if got, err := certtest.Served(r.TLSAddr, drivertest.Host); err == nil {
		t.Errorf("with no certificate, a client got one for %v", got.Subject)
	}
}

func TestCertificateTooLargeForTheRuntimeAPI(t *testing.T) {
	t.Parallel()
	r := newTLSRig(t, &filedriver.Config{})
	old, large := certtest.Issue(drivertest.Host), certtest.Issue(append(manyHosts(500), drivertest.Host)...)
	r.SetCertificates(map[string]certtest.Pair{"app": old})
	r.Start()
	r.Apply(driver.Change{Put: []driver.Service{drivertest.Service("waits", "/waits")}, SkipReload: true})

	parsed, err := certs.Parse("large", large.Cert, large.Key)
	if err != nil {
		t.Fatal(err)
	}
	err = r.driver().SetCertificates(t.Context(), certs.NewSet(time.Now(), parsed))
	if err == nil || !strings.Contains(err.Error(), `"large"`) || !strings.Contains(err.Error(), "noReload") {
		t.Errorf("got %v, want an error that names the certificate and the change that waits", err)
	}
	r.Expect("/waits", "404")
	r.Apply(driver.Change{ForceReload: true})
	r.expectServed(drivertest.Host, old)

	r.SetCertificates(map[string]certtest.Pair{"large": large})
	r.expectServed(drivertest.Host, large)
}

func TestCertificatesThatFailPartWayAreTakenBack(t *testing.T) {
	t.Parallel()
	r := newTLSRig(t, &filedriver.Config{})
	old, fresh := certtest.Issue(drivertest.Host), certtest.Issue(drivertest.Host, "new.test")
	r.SetCertificates(map[string]certtest.Pair{"app": old})
	r.Start()
	r.locked(func(d *Driver) { d.maxOldWorkers = 0 })
	parsed, err := certs.Parse("app", fresh.Cert, fresh.Key)
	if err != nil {
		t.Fatal(err)
	}
	// HAProxy cannot tell which of two equal entries to delete, which is the last step.
	r.locked(func(d *Driver) {
		for file := range d.keys.wanted.entries {
			if _, err := d.workers.master.upload(t.Context(), r.processes().current, "add ssl crt-list "+keyPath(listFile), keyPath(file)+" other.test\n"); err != nil {
				t.Fatal(err)
			}
		}
	})
	if err := r.driver().SetCertificates(t.Context(), certs.NewSet(time.Now(), parsed)); err == nil {
		t.Fatal("the change was made")
	}
	for _, host := range []string{drivertest.Host, "new.test", ""} {
		r.expectServed(host, old)
	}
	if modes := r.keyFiles(fresh); len(modes) > 0 {
		t.Errorf("the refused key is in %d files", len(modes))
	}
}

func TestAdoptedProxyTakesNewTLSSettings(t *testing.T) {
	t.Parallel()
	r, a := newTLSRig(t, &filedriver.Config{}), backend.Start(t, "a")
	app, renewed := drivertest.Service("app", "/app", a), certtest.Issue(drivertest.Host)
	r.Start(app)
	pid, call := r.masterPID(), a.Hold(t, r.TLSURL("/app"), backend.Host(drivertest.Host))

	r.abandon()
	r.Driver, r.TLSAddr = nil, testenv.FreeAddr(t)
	r.SetCertificates(map[string]certtest.Pair{"app": renewed})
	r.Start(app)
	r.expectServed(drivertest.Host, renewed)

	r.abandon()
	r.TLSAddr = ""
	r.Start(app)
	if modes := r.keyFiles(renewed); len(modes) > 0 || r.masterPID() != pid {
		t.Errorf("without HTTPS, a key is in %d files, and HAProxy is process %d after %d", len(modes), r.masterPID(), pid)
	}
	finish(t, call)
}
