package docker

import (
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/moby/moby/client"

	"github.com/ballast-lb/ballast/internal/testenv/certtest"
)

// configure gives the test an environment and a configuration folder of its own.
func configure(t *testing.T, environment string, files map[string]string) {
	dir := t.TempDir()
	for _, name := range []string{"HOST", "CONTEXT", "TLS", "TLS_VERIFY", "CERT_PATH", "API_VERSION"} {
		t.Setenv("DOCKER_"+name, "")
	}
	t.Setenv("DOCKER_CONFIG", dir)
	for variable := range strings.FieldsSeq(environment) {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv("DOCKER_"+name, value)
	}
	for name, content := range files {
		path := filepath.Join(dir, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
}

func contextFile(kind, name, file string) string {
	return fmt.Sprintf("contexts/%s/%x/%s", kind, sha256.Sum256([]byte(name)), file)
}

func contextAt(host string) string {
	return fmt.Sprintf(`{"Name":"x","Metadata":{},"Endpoints":{"docker":{"Host":%q,"SkipTLSVerify":false}}}`, host)
}

func TestDockerIsFoundAsTheDockerCommandFindsIt(t *testing.T) {
	for environment, want := range map[string]string{
		"":                             "unix:///current.sock",
		"CONTEXT=other":                "unix:///other.sock",
		"CONTEXT=default":              "unix:///var/run/docker.sock",
		"CONTEXT=nonesuch":             `the Docker context "nonesuch"`,
		"CONTEXT=other HOST=unix:///a": "unix:///a",
		"HOST=h.test":                  "tcp://h.test:2375",
		"HOST=tcp://:1":                "tcp://localhost:1",
		"HOST=tcp://[::1]/path":        "tcp://[::1]:2375/path",
		"CONTEXT=default TLS_VERIFY=1": "tcp://localhost:2376",
		"HOST=http://h.test":           `the Docker host has the scheme "http"`,
		"HOST=/run/docker.sock":        `the Docker host is the path "/run/docker.sock"; write unix://`,
	} {
		configure(t, environment, map[string]string{
			"config.json": `{"currentContext": "current"}`,
			contextFile("meta", "current", "meta.json"): contextAt("unix:///current.sock"),
			contextFile("meta", "other", "meta.json"):   contextAt("unix:///other.sock"),
		})
		got := ""
		e, err := findEndpoint()
		if err == nil {
			got, err = e.url()
		}
		if got != want && (err == nil || !strings.HasPrefix(err.Error(), want)) {
			t.Errorf("%s gave %s (%v), want %s", environment, got, err, want)
		}
	}
}

func TestDockersTLSFilesAreUsed(t *testing.T) {
	pair := certtest.Issue("localhost")
	certificate, err := tls.X509KeyPair(pair.Cert, pair.Key)
	if err != nil {
		t.Fatal(err)
	}
	daemon := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	daemon.TLS = &tls.Config{Certificates: []tls.Certificate{certificate}, ClientAuth: tls.RequireAnyClientCert}
	daemon.StartTLS()
	defer daemon.Close()
	byIP := "tcp://" + daemon.Listener.Addr().String()
	byName := strings.Replace(byIP, "127.0.0.1", "localhost", 1)

	files := map[string]string{contextFile("meta", "remote", "meta.json"): contextAt(byName)}
	for name, content := range map[string][]byte{"ca.pem": certtest.RootPEM(), "cert.pem": pair.Cert, "key.pem": pair.Key} {
		files[name], files[contextFile("tls", "remote", "docker/"+name)] = string(content), string(content)
	}
	for environment, works := range map[string]bool{
		"CONTEXT=remote": true, "TLS_VERIFY=1 HOST=" + byName: true, "TLS=1 HOST=" + byIP: true,
		"TLS_VERIFY=1 HOST=" + byIP: false, "TLS_VERIFY=1 CERT_PATH=" + t.TempDir() + " HOST=" + byName: false,
	} {
		configure(t, environment, files)
		source, err := New(Config{}, nil, nil)
		if err == nil {
			_, err = source.docker.Ping(t.Context(), client.PingOptions{})
		}
		if (err == nil) != works {
			t.Errorf("%s gave %v", environment, err)
		}
	}
}

func TestDockerIsReachedThroughSSH(t *testing.T) {
	// This stands in for ssh, and answers one call with its own arguments.
	const script = `#!/bin/sh
read -r request
case $* in *denied.test*) echo "Permission denied (publickey)." >&2; exit 255 ;; esac
printf 'HTTP/1.1 200 OK\r\nOstype: %s\r\nContent-Length: 0\r\nConnection: close\r\n\r\n' "$*"
while read -r rest; do :; done
`
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "ssh"), []byte(script), 0o700); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", dir)
	for host, want := range map[string]string{
		"h.test":                " -- h.test docker system dial-stdio",
		"me@h.test:2222/d.sock": " -l me -p 2222 -- h.test docker --host 'unix:///d.sock' system dial-stdio",
		"denied.test":           "ssh: Permission denied (publickey).",
		"me:secret@h.test":      "must be ssh://[USER@]HOST",
	} {
		configure(t, "HOST=ssh://"+host, nil)
		var pong client.PingResult
		source, err := New(Config{}, nil, nil)
		if err == nil {
			pong, err = source.docker.Ping(t.Context(), client.PingOptions{})
		}
		if got := fmt.Sprint(pong.OSType, err); !strings.Contains(got, want) || strings.Contains(got, "secret") {
			t.Errorf("%s gave %s, want %s", host, got, want)
		}
	}
}
