package certs

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv/certtest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func parse(t *testing.T, name string, pair certtest.Pair) *Certificate {
	t.Helper()
	c, err := Parse(name, pair.Cert, pair.Key)
	must(t, err)
	return c
}

// expectNoKey fails if the text has any line of the key's body.
func expectNoKey(t *testing.T, text string, pair certtest.Pair) {
	t.Helper()
	for line := range strings.FieldsSeq(string(pair.Key)) {
		if len(line) > 30 && strings.Contains(text, line) {
			t.Errorf("the key shows in %q", text)
		}
	}
}

func TestParseReadsFilesAsToolsSaveThem(t *testing.T) {
	pair := certtest.Issue("a.test")
	want := parse(t, "a", pair)
	sec1, err := x509.MarshalECPrivateKey(want.TLS().PrivateKey.(*ecdsa.PrivateKey))
	must(t, err)
	ecparam := slices.Concat(pem.EncodeToMemory(&pem.Block{Type: "EC PARAMETERS", Bytes: []byte{6, 0}}), pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: sec1}))
	for name, change := range map[string]func([]byte) []byte{
		"Windows line ends": func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("\n"), []byte("\r\n")) },
		"a byte order mark": func(b []byte) []byte { return append([]byte("\ufeff"), b...) },
		"no last line end":  bytes.TrimSpace,
		"text before":       func(b []byte) []byte { return append([]byte("Bag Attributes\n    localKeyID: 01\n"), b...) },
		"both in each file": func([]byte) []byte { return slices.Concat(pair.Key, pair.Cert) },
		"openssl's ecparam": func([]byte) []byte { return slices.Concat(pair.Cert, ecparam) },
		"indented": func(b []byte) []byte {
			return append([]byte("  "), bytes.ReplaceAll(b, []byte("\n"), []byte("\n  "))...)
		},
		"joined by bare cat": func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("-----\n-----"), []byte("----------")) },
	} {
		if got, err := Parse("a", change(pair.Cert), change(pair.Key)); err != nil || !bytes.Equal(got.PEM(), want.PEM()) {
			t.Errorf("with %s, the pair reads differently (%v)", name, err)
		}
	}
	expectNoKey(t, fmt.Sprintf("%v %+v %#v", want, *want, *want), pair)
}

func TestParseNamesWhatIsWrong(t *testing.T) {
	pair := certtest.Issue("a.test")
	weakKey, err := rsa.GenerateKey(rand.Reader, 1024)
	must(t, err)
	weak := certtest.Spec{Hosts: []string{"a.test"}, Key: weakKey}.Issue()
	for _, c := range []struct {
		chain, key []byte
		want       string
	}{
		{nil, pair.Key, "holds no certificate"},
		{pair.Leaf.Raw, pair.Key, "in PEM form"},
		{pair.Key, pair.Cert, "holds no certificate"},
		{pair.Cert, pair.Cert, "holds no private key"},
		{pair.Cert, certtest.Issue("a.test").Key, "not that of the first certificate"},
		{pair.Cert, bytes.ReplaceAll(pair.Key, []byte("\n"), []byte(" ")), "the key is damaged"},
		{pair.Cert, bytes.ReplaceAll(pair.Key, []byte("PRIVATE"), []byte("ENCRYPTED PRIVATE")), "passphrase"},
		{pair.Cert[:len(pair.Cert)-100], pair.Key, "cut short"},
		{weak.Cert, weak.Key, "1024 bits"},
	} {
		_, err := Parse("a", c.chain, c.key)
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
		expectNoKey(t, fmt.Sprint(err), pair)
	}
}

func TestEachNameGetsItsBestCertificate(t *testing.T) {
	now, day := time.Now(), 24*time.Hour
	issue := func(name string, from, until time.Duration, hosts ...string) *Certificate {
		return parse(t, name, certtest.Spec{Hosts: hosts, CommonName: name, NotBefore: now.Add(from), NotAfter: now.Add(until)}.Issue())
	}
	set := NewSet(now,
		issue("a", -day, day, "a.test", "Shared.Test"), issue("later", -day, 2*day, "shared.test"), issue("future", day, 9*day, "shared.test"),
		issue("wild", -day, day, "*.w.test"), issue("exact", -day, day/2, "x.w.test"), issue("expired", -2*day, -day, "old.w.test", "old.test"),
		issue("common.test", -day, day), issue("default", -day, day, "127.0.0.1"),
	)
	for host, want := range map[string]string{
		"A.test": "a", "shared.test": "later", "x.w.test": "exact", "y.w.test": "wild", "old.w.test": "wild", "old.test": "expired",
		"common.test": "common.test", "w.test": "default", "a.y.w.test": "default", "": "default",
	} {
		if got := set.Choose(host).Name; got != want {
			t.Errorf("%q gets the certificate %q, want %q", host, got, want)
		}
	}
	if got := NewSet(now, issue("a", -2*day, -day), issue("c", -day, day), issue("b", -day, day)).Default.Name; got != "b" {
		t.Errorf("with none named default, the default is %q, want the first valid one", got)
	}
}

// watched is a folder under test, with a clock of its own.
type watched struct {
	*Folder
	t   *testing.T
	log bytes.Buffer
	now time.Time
}

func watch(t *testing.T, dir, cacheDir string) *watched {
	t.Helper()
	w := &watched{t: t}
	var err error
	w.Folder, err = Open(dir, cacheDir, slog.New(slog.NewTextHandler(&w.log, nil)))
	must(t, err)
	w.now = time.Now()
	return w
}

// expect scans after a second, and checks what a.test gets and how many problems there are.
func (w *watched) expect(what string, want certtest.Pair, problems int) {
	w.t.Helper()
	w.now = w.now.Add(time.Second)
	var got *x509.Certificate
	if c := w.Scan(w.now).Choose("a.test"); c != nil {
		got = c.TLS().Leaf
	}
	if !got.Equal(want.Leaf) || w.Problems() != problems {
		w.t.Errorf("%s: the right certificate is served: %v; %d problems, want %d\n%s", what, got.Equal(want.Leaf), w.Problems(), problems, &w.log)
	}
}

func TestTheLastGoodVersionServesOn(t *testing.T) {
	dir, cacheDir := filepath.Join(t.TempDir(), "certs"), filepath.Join(t.TempDir(), "cache")
	must(t, os.Mkdir(dir, 0o700))
	first := certtest.Issue("a.test").Write(t, dir, "site")
	w := watch(t, dir, cacheDir)
	w.expect("at the start", first, 0)
	before := w.Scan(w.now)
	must(t, os.WriteFile(filepath.Join(dir, "site.crt"), append([]byte("# a note\n"), first.Cert...), 0o600))
	if !w.Scan(w.now).Equal(before) {
		t.Error("the same certificate in another form counts as a change")
	}

	second := certtest.Issue("a.test")
	certtest.Pair{Cert: second.Cert, Key: first.Key}.Write(t, dir, "site")
	w.expect("with half a renewal", first, 1)
	w.expect("still", first, 1)
	if log := w.log.String(); strings.Count(log, "level=ERROR") != 1 || !strings.Contains(log, "last good version serves on\" name=site") {
		t.Errorf("want one error that names the pair, in:\n%s", log)
	}
	w = watch(t, dir, cacheDir)
	w.expect("after a restart", first, 1)

	second.Write(t, dir, "site")
	w.expect("with the whole renewal", second, 0)
	certtest.Spec{Hosts: []string{"a.test"}, NotAfter: w.now.Add(-time.Minute)}.Issue().Write(t, dir, "site")
	w.expect("with an expired one", second, 1)
	early := certtest.Spec{Hosts: []string{"a.test"}, NotBefore: w.now.Add(time.Minute)}.Issue().Write(t, dir, "site")
	w.expect("with one that is not valid yet", second, 1)
	w.now = w.now.Add(time.Minute)
	w.expect("once it is", early, 0)

	must(t, os.Remove(filepath.Join(dir, "site.key")))
	w.now = w.now.Add(time.Hour)
	w.expect("without its key", early, 1)
	must(t, os.RemoveAll(dir))
	w.now = w.now.Add(time.Hour)
	w.expect("without the folder", early, 1)
	watch(t, dir, cacheDir).expect("after a restart without the folder", early, 1)
	for _, pair := range []certtest.Pair{first, second, early} {
		expectNoKey(t, w.log.String(), pair)
	}
	if info, err := os.Stat(filepath.Join(cacheDir, "site.pem")); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the cached key is not for its owner only: %v, %v", info, err)
	}
}

func TestAPairIsDroppedOnlyOnceItStaysAway(t *testing.T) {
	dir, cacheDir := t.TempDir(), t.TempDir()
	pair := certtest.Issue("a.test").Write(t, dir, "site")
	w := watch(t, dir, cacheDir)
	must(t, os.Remove(filepath.Join(dir, "site.crt")))
	must(t, os.Remove(filepath.Join(dir, "site.key")))
	w.expect("just after its removal", pair, 0)
	w.now = w.now.Add(removalDelay)
	w.expect("later", certtest.Pair{}, 0)
	if kept, _ := os.ReadDir(cacheDir); len(kept) > 0 {
		t.Errorf("the cache still has %v", kept)
	}
}

func TestAFolderAsOthersFillIt(t *testing.T) {
	dir := t.TempDir()
	if _, err := Open(filepath.Join(dir, "typo"), t.TempDir(), slog.New(slog.DiscardHandler)); err == nil {
		t.Error("a folder that was never there opens")
	}
	pair := certtest.Issue("a.test")
	must(t, os.WriteFile(filepath.Join(dir, "fullchain.pem"), pair.Cert, 0o600))
	w := watch(t, dir, t.TempDir())
	if w.expect("with certbot's own names", certtest.Pair{}, 1); !strings.Contains(w.log.String(), "NAME.crt and NAME.key are read") {
		t.Errorf("the log does not say what to do:\n%s", &w.log)
	}

	// This is a Kubernetes secret: links through a hidden folder, with the authority's certificate beside the pair.
	must(t, os.Mkdir(filepath.Join(dir, "..data"), 0o700))
	pair.Write(t, filepath.Join(dir, "..data"), "tls")
	for _, name := range []string{"tls.crt", "tls.key"} {
		must(t, os.Symlink(filepath.Join("..data", name), filepath.Join(dir, name)))
	}
	must(t, os.WriteFile(filepath.Join(dir, "ca.crt"), certtest.RootPEM(), 0o600))
	must(t, os.WriteFile(filepath.Join(dir, "._tls.crt"), nil, 0o600))
	w.expect("as a mounted secret", pair, 0)
}
