package docker

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/docker/go-connections/tlsconfig"
	"github.com/moby/moby/client"
)

// endpoint is where the daemon listens.
type endpoint struct {
	host string
	// tls is nil for a connection without it.
	tls *tlsconfig.Options
}

// findEndpoint goes by the rules of the docker command, whose own packages would add much to every Ballast process.
func findEndpoint() (endpoint, error) {
	home, _ := os.UserHomeDir() // A container may have none, and then has no configuration either.
	configDir := cmp.Or(os.Getenv("DOCKER_CONFIG"), filepath.Join(cmp.Or(home, "/"), ".docker"))
	name, err := contextName(configDir)
	if err != nil {
		return endpoint{}, err
	}
	if name != "" && name != "default" {
		return contextEndpoint(configDir, name)
	}
	e := endpoint{host: strings.TrimSpace(os.Getenv(client.EnvOverrideHost))}
	if verify := os.Getenv(client.EnvTLSVerify) != ""; verify || os.Getenv("DOCKER_TLS") != "" {
		dir := cmp.Or(os.Getenv(client.EnvOverrideCertPath), configDir)
		e.tls, e.host = tlsFiles(dir, !verify), cmp.Or(e.host, "tcp://localhost:2376")
		if verify {
			// Without this file, any public authority would be trusted.
			e.tls.CAFile = filepath.Join(dir, "ca.pem")
		}
	}
	return e, nil
}

func contextName(configDir string) (string, error) {
	if os.Getenv(client.EnvOverrideHost) != "" {
		return "", nil
	}
	if name := os.Getenv("DOCKER_CONTEXT"); name != "" {
		return name, nil
	}
	config, err := readJSON[struct{ CurrentContext string }](filepath.Join(configDir, "config.json"))
	// A service's user often may not enter its home folder.
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		return "", nil
	}
	return config.CurrentContext, err
}

func contextEndpoint(configDir, name string) (endpoint, error) {
	type stored struct {
		Host          string
		SkipTLSVerify bool
	}
	id := fmt.Sprintf("%x", sha256.Sum256([]byte(name)))
	meta, err := readJSON[struct{ Endpoints struct{ Docker stored } }](filepath.Join(configDir, "contexts", "meta", id, "meta.json"))
	if err != nil {
		return endpoint{}, fmt.Errorf("the Docker context %q: %w", name, err)
	}
	docker := meta.Endpoints.Docker
	e := endpoint{host: docker.Host}
	if files := tlsFiles(filepath.Join(configDir, "contexts", "tls", id, "docker"), docker.SkipTLSVerify); docker.SkipTLSVerify || files.CAFile+files.CertFile != "" {
		e.tls = files
	}
	return e, nil
}

func readJSON[T any](path string) (value T, err error) {
	data, err := os.ReadFile(path)
	if err != nil || strings.TrimSpace(string(data)) == "" {
		return value, err
	}
	if err := json.Unmarshal(data, &value); err != nil {
		return value, fmt.Errorf("%s: %w", path, err)
	}
	return value, nil
}

// tlsFiles names those of Docker's three files that a folder has.
func tlsFiles(dir string, skipVerify bool) *tlsconfig.Options {
	existing := func(name string) string {
		if _, err := os.Stat(filepath.Join(dir, name)); errors.Is(err, fs.ErrNotExist) {
			return ""
		}
		return filepath.Join(dir, name)
	}
	return &tlsconfig.Options{
		CAFile: existing("ca.pem"), CertFile: existing("cert.pem"), KeyFile: existing("key.pem"),
		InsecureSkipVerify: skipVerify, ExclusiveRootPools: true,
	}
}

// url fills in the scheme, host and port that the docker command assumes.
func (e endpoint) url() (string, error) {
	scheme, address, found := strings.Cut(cmp.Or(e.host, client.DefaultDockerHost), "://")
	if strings.HasPrefix(e.host, "/") {
		// The docker command would take it for a path at tcp://localhost:2375.
		return "", fmt.Errorf("the Docker host is the path %.200q; write unix:// before it", e.host)
	}
	if !found {
		scheme, address = "tcp", scheme
	}
	switch scheme {
	case "unix":
		return "unix://" + cmp.Or(address, strings.TrimPrefix(client.DefaultDockerHost, "unix://")), nil
	case "tcp":
		address, path, hasPath := strings.Cut(address, "/")
		host, port, err := net.SplitHostPort(address)
		if err != nil {
			host = strings.Trim(address, "[]")
		}
		url := "tcp://" + net.JoinHostPort(cmp.Or(host, "localhost"), cmp.Or(port, "2375"))
		if hasPath {
			url += "/" + path
		}
		return url, nil
	case "ssh":
		return e.host, nil
	default:
		return "", fmt.Errorf("the Docker host has the scheme %.20q, and must have unix, tcp or ssh", scheme)
	}
}

// connect takes what [endpoint.url] gave.
func (e endpoint) connect(url string) (_ *client.Client, err error) {
	transport := &http.Transport{MaxIdleConnsPerHost: parallelInspections}
	// Left to itself, the client would choose the scheme by its copy of the transport, which always has a TLS configuration.
	options := []client.Opt{client.WithHost(url), client.WithScheme("http"), client.WithAPIVersionFromEnv()}
	switch {
	case strings.HasPrefix(url, "ssh://"):
		dial, err := sshDialer(url)
		if err != nil {
			return nil, err
		}
		// By default, sshd drops logins once ten are under way.
		transport.MaxConnsPerHost = 8
		// The client has no scheme for SSH. As a socket's, its calls go past any HTTP proxy.
		options = append(options, client.WithHost("unix://ssh"), client.WithDialContext(dial))
	case strings.HasPrefix(url, "tcp://") && e.tls != nil:
		if transport.TLSClientConfig, err = tlsconfig.Client(*e.tls); err != nil {
			return nil, fmt.Errorf("the TLS files for Docker: %w", err)
		}
		options = append(options, client.WithScheme("https"))
	}
	own := client.WithHTTPClient(&http.Client{Transport: transport, CheckRedirect: client.CheckRedirect})
	return client.New(append([]client.Opt{own}, options...)...)
}
