package nginx

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/internal/testenv/certtest"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

// serveHTTPS has the next driver serve a new certificate, and returns that.
func (r *rig) serveHTTPS() certtest.Pair {
	if r.TLSAddr == "" {
		r.TLSAddr = testenv.FreeAddr(r.t)
	}
	r.cfg.TLSAddr, r.Driver = r.TLSAddr, nil
	pair := certtest.Issue(drivertest.Host)
	r.SetCertificates(map[string]certtest.Pair{"app": pair})
	return pair
}

func (r *rig) serves(name string, want certtest.Pair) error {
	got, err := certtest.Served(r.TLSAddr, name)
	if err == nil && !got.Equal(want.Leaf) {
		err = fmt.Errorf("a client of %q got another certificate, for %v", name, got.DNSNames)
	}
	return err
}

func (r *rig) expectCertificate(name string, want certtest.Pair) {
	r.t.Helper()
	if err := r.serves(name, want); err != nil {
		r.t.Error(err)
	}
}

// filesWithKey returns the modes of the files in nginx's folder that hold a pair's key, by path.
func (r *rig) filesWithKey(pair certtest.Pair) map[string]fs.FileMode {
	r.t.Helper()
	found := map[string]fs.FileMode{}
	err := filepath.WalkDir(r.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() || !bytes.Contains([]byte(readFile(r.t, path)), pair.Key) {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			found[path] = info.Mode()
		}
		return err
	})
	if err != nil {
		r.t.Fatal(err)
	}
	return found
}

func TestKeysArePrivateAndOldOnesAreDeleted(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{})
		old := r.serveHTTPS()
		r.Start()
		renewed := certtest.Issue(drivertest.Host)
		r.SetCertificates(map[string]certtest.Pair{"app": renewed})
		r.expectReloads(0)
		for _, name := range []string{drivertest.Host, "../0/" + drivertest.Host, "..", "../../nginx.pid"} {
			r.expectCertificate(name, renewed)
		}
		files := r.filesWithKey(renewed)
		for path, mode := range files {
			if mode != 0o600 || !strings.HasPrefix(path, filepath.Join(r.Dir, certDir)) {
				t.Errorf("a key is in %s, with the mode %v", path, mode)
			}
		}
		if left := r.filesWithKey(old); len(files) == 0 || len(left) > 0 {
			t.Errorf("the new key is in %v, and the old one in %v", files, left)
		}

		// These names are keywords in a map.
		keywords := certtest.Issue("default", "include", "hostnames", "*.volatile")
		r.SetCertificates(map[string]certtest.Pair{"app": renewed, "keywords": keywords})
		r.expectCertificate("include", keywords)
		r.expectCertificate("a.volatile", keywords)
		r.expectCertificate("other", renewed)

		r.SetCertificates(nil)
		if left := r.filesWithKey(renewed); len(left) > 0 || r.serves(drivertest.Host, renewed) == nil {
			t.Errorf("a removed certificate is still served, or its key is in %v", left)
		}
	})
}

func TestCertificateThatComesDuringTheStartIsServed(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	first, added := r.serveHTTPS(), certtest.Issue("new.test")
	d := r.newDriver(t, r.Addr, r.Dir)
	r.Driver = d
	r.SetCertificates(map[string]certtest.Pair{"app": first})
	started := make(chan error)
	go func() {
		_, err := d.Start(t.Context(), nil)
		started <- err
	}()
	defer d.Stop(t.Context()) //nolint:errcheck // No call is open.
	r.awaitLogged("nginx changes upstreams", 1)
	r.SetCertificates(map[string]certtest.Pair{"app": first, "new": added})
	if err := <-started; err != nil {
		t.Fatal(err)
	}
	r.expectCertificate("new.test", added)
}

func TestCertificatesOutliveNginxAndItsAgent(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{RepairInterval: 10 * testRepairInterval})
		app := service("app", "/app", backend.Start(t, "a"))
		r.Start(app)
		master := r.master()
		adopt := func() {
			t.Helper()
			r.Start(app)
			if r.Expect("/app", "a"); r.master() != master {
				t.Error("nginx was replaced, and not adopted")
			}
		}

		r.abandon()
		first := r.serveHTTPS()
		adopt()
		r.expectCertificate(drivertest.Host, first)

		r.abandon()
		r.way = map[bool]way{false: withLua, true: byReloads}[w.usesLua()]
		second := r.serveHTTPS()
		adopt()
		r.expectCertificate(drivertest.Host, second)
		if left := r.filesWithKey(first); len(left) > 0 {
			t.Errorf("the earlier agent's key is in %v", left)
		}

		r.locked(func(*Driver) { _ = os.Rename(filepath.Join(r.Dir, certDir), filepath.Join(t.TempDir(), "moved")) })
		testenv.Eventually(t, func() error { return r.serves(drivertest.Host, second) })

		signal(t, master, syscall.SIGKILL)
		r.awaitLogged("started nginx", 2)
		r.expectCertificate(drivertest.Host, second)

		r.abandon()
		tlsAddr := r.TLSAddr
		master, r.TLSAddr, r.cfg.TLSAddr = r.master(), "", ""
		adopt()
		_, dialErr := certtest.Served(tlsAddr, drivertest.Host)
		if left := r.filesWithKey(second); len(left) > 0 || !errors.Is(dialErr, syscall.ECONNREFUSED) {
			t.Errorf("with HTTPS off, its port gives %v, and keys are in %v", dialErr, left)
		}
	})
}

// The guard against sending a call twice reads a short body first. This one's length is not known.
func TestUploadOverHTTP2IsNotHeldBack(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	r.serveHTTPS()
	reached := make(chan struct{})
	node := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { close(reached) }))
	defer node.Close()
	app := service("app", "/app")
	app.Upstreams = append(app.Upstreams, drivertest.Upstream(node.Listener.Addr().String()))
	r.Start(app)
	body, upload := io.Pipe()
	defer upload.Close()
	go func() {
		_, _ = backend.Call(r.TLSURL("/app"), backend.Host(drivertest.Host), func(put *http.Request) { put.Method, put.Body = http.MethodPut, body })
	}()
	r.Await(reached, "the start of an upload")
}

func TestWhatABuildCanDo(t *testing.T) {
	const both = "\nconfigure arguments: --with-http_ssl_module --with-http_v2_module"
	for output, want := range map[string]string{
		"nginx version: nginx/1.22.1" + both:                    `ssl http2 default_server;`,
		"nginx version: nginx/1.25.0 (Ubuntu)" + both:           `ssl http2 default_server;`,
		"nginx version: openresty/1.25.3.1" + both:              `ssl default_server;`,
		"nginx version: nginx/1.22.1\n--with-http_ssl_module":   "built --with-http_v2_module",
		"nginx version: nginx/1.28.0\n--with-stream_ssl_module": "built --with-http_ssl_module",
	} {
		m := &managed{build: parseBuild(output)}
		var got string
		if err := m.configure(filedriver.Config{TLSAddr: "127.0.0.1:8443"}, nil, false); err != nil {
			got = err.Error()
		} else if got = m.sharedFiles(nil)["services.conf"]; strings.Contains(got, "http2 on;") == strings.Contains(got, "ssl http2") {
			t.Errorf("%q turns HTTP/2 on twice, or not at all", output)
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q gives %q, want %q in it", output, got, want)
		}
	}
	if err := (features{}).check(serviceOptions{h2c: true}, false); err == nil || !strings.Contains(err.Error(), http2Module) {
		t.Errorf("h2c in an nginx without HTTP/2 gives %v", err)
	}
}
