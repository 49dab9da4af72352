package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func TestTheGreetingsCommandsWork(t *testing.T) {
	t.Parallel()
	serve := start(t, "serve")
	serve.awaitLog("/healthz\n\n")
	_, commands, _ := strings.Cut(serve.log(), "load balancer:\n")
	commands, _, _ = strings.Cut(commands, "/healthz\n\n")
	output, err := exec.CommandContext(t.Context(), "sh", "-ec", commands+"/healthz").Output()
	if err != nil || !strings.Contains(string(output), `"SUCCESS"`) || !strings.HasSuffix(string(output), "ok\n") {
		t.Errorf("got %s, %v", output, err)
	}
}

func TestABadStartGetsOneClearLine(t *testing.T) {
	t.Parallel()
	running, taken := start(t, "serve"), backend.Start(t, "squatter").Addr
	for _, c := range []struct{ verb, settings, want string }{
		{"serve", "BALLAST_HTTP_ADDR=" + taken, "BALLAST_HTTP_ADDR: listen tcp " + taken + ": bind: address already in use"},
		{"serve", "BALLAST_NATS_ADDR=" + taken, "ballast: BALLAST_NATS_ADDR: start NATS: Error listening on port: " + taken},
		{"nats", "BALLAST_NATS_CLUSTER_ADDR=" + taken + " BALLAST_NATS_ROUTES=" + taken, "ballast: BALLAST_NATS_CLUSTER_ADDR: start NATS"},
		{"serve", "BALLAST_PROXY_ADDR=" + taken, "ballast: BALLAST_PROXY_ADDR: start the load balancer: listening for traffic: listen tcp " + taken},
		{"worker", "BALLAST_LOG_LEVEL=loud", "it must be debug, info, warn or error"},
		{"serve", "BALLAST_DATA_DIR=" + running.dir, "another process is using"},
		{"agent", "BALLAST_DATA_DIR=" + running.dir, "another process is using"},
		{"nats", "BALLAST_DATA_DIR=" + running.dir, "another process is using"},
		{"serve", "BALLAST_DRIVER=apache", "it must be builtin, nginx, haproxy or command"},
		{"agent", "BALLAST_DRIVER=nginx BALLAST_PROXY_BINARY=/no/nginx", "/no/nginx"},
		{"agent", "BALLAST_DOMAINS=a.example:80", "not a host name"},
		{"worker", "BALLAST_DRAIN_TIMEOUT=30", `BALLAST_DRAIN_TIMEOUT is "30": it must be a duration`},
		{"serve", "BALLAST_HTTP_ADDR=:0", "BALLAST_HTTP_ADDR reaches beyond loopback"},
		{"serve", "BALLAST_NATS_ADDR=0.0.0.0:0 BALLAST_AUTH_KEY=secret", "BALLAST_NATS_ADDR reaches beyond loopback"},
	} {
		t.Run(c.verb+" "+strings.Split(c.settings, "=")[0], func(t *testing.T) {
			prepare(t, c.verb, strings.Fields(c.settings)...).refuses(c.want)
		})
	}
}

func TestAProxysPortInUseGetsOneClearLine(t *testing.T) {
	t.Parallel()
	taken := backend.Start(t, "squatter").Addr
	for _, driver := range []string{"nginx", "haproxy"} {
		t.Run(driver, func(t *testing.T) {
			agent := prepare(t, "agent", "BALLAST_DRIVER="+driver, "BALLAST_PROXY_BINARY="+testenv.Program(t, driver),
				"BALLAST_PROXY_ADDR="+taken, "BALLAST_NATS_URL=nats://"+testenv.FreeAddr(t))
			agent.refuses("ballast: BALLAST_PROXY_ADDR: ", "Address already in use")
		})
	}
}

func TestServeUsesAnExistingServer(t *testing.T) {
	t.Parallel()
	serve, node := start(t, "nats").join("serve", "BALLAST_GRUOP=typo"), backend.Start(t, "node")
	serve.awaitLog(`"name":"BALLAST_GRUOP"`)
	serve.Ends(api.Add("add", api.Service("web"), node.Addr), lbr.Success)
	serve.expect("/web", "node")
	serve.Expect(http.StatusOK, "ok", http.MethodGet, "/healthz", nil)
}

func TestHelpListsSettingsWithDefaults(t *testing.T) {
	t.Parallel()
	output, err := exec.CommandContext(t.Context(), binary, "agent", "--help").Output()
	for _, want := range []string{"BALLAST_HTTP_ADDR (127.0.0.1:8082)", "BALLAST_DRIVER (builtin)", "BALLAST_NATS_URL (unset)"} {
		if err != nil || !strings.Contains(string(output), want) {
			t.Errorf("the help lacks %q: %v\n%s", want, err, output)
		}
	}
}

func TestTheAPISpeaksOnlyTLSWhenItHasACertificate(t *testing.T) {
	t.Parallel()
	certificate := natstest.NewCertificate(t)
	prepare(t, "ingest", "BALLAST_TLS_CERT="+certificate.Cert).refuses("BALLAST_TLS_KEY")

	serve := prepare(t, "serve", "BALLAST_TLS_CERT="+certificate.Cert, "BALLAST_TLS_KEY="+certificate.Key, "BALLAST_AUTH_KEY=s3cret")
	serve.launch()
	secure := strings.Replace(serve.URL, "http:", "https:", 1)
	serve.awaitLog("API      " + secure)
	serve.Expect(http.StatusBadRequest, "HTTPS", http.MethodGet, "/state", nil)

	pem, _ := os.ReadFile(certificate.Cert)
	trusted := x509.NewCertPool()
	trusted.AppendCertsFromPEM(pem)
	client := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: trusted}}}
	defer client.CloseIdleConnections()
	response, err := client.Get(secure + "/auth/key/verify?authkey=s3cret")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusNoContent || strings.Contains(serve.log(), "s3cret") {
		t.Errorf("got %s, and the log is:\n%s", response.Status, serve.log())
	}
}
