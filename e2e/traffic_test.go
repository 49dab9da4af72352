package e2e

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/internal/testenv/certtest"
	"github.com/ballast-lb/ballast/internal/testenv/grpctest"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const secureHost = "www.shop.test"

// edge is `ballast serve` with HTTPS and an access log.
type edge struct {
	*process
	tlsAddr, certDir, accessLog string
	pair                        certtest.Pair
}

func startEdge(t *testing.T, driver string) edge {
	e := edge{tlsAddr: testenv.FreeAddr(t), certDir: t.TempDir(), accessLog: filepath.Join(t.TempDir(), "access.log")}
	e.pair = certtest.Issue("*.shop.test").Write(t, e.certDir, "shop")
	e.process = start(t, "serve", append(useDriver(t, driver),
		"BALLAST_PROXY_TLS_ADDR="+e.tlsAddr, "BALLAST_PROXY_CERT_DIR="+e.certDir, "BALLAST_ACCESS_LOG="+e.accessLog)...)
	return e
}

func TestRealClientsOverHTTPS(t *testing.T) {
	t.Parallel()
	for _, driver := range drivers {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			e, web := startEdge(t, driver), api.Service("web")
			web.Domains, web.Options = []string{"*.shop.test"}, web.Options.WithBallast(lbr.BallastOptions{StripPrefix: true, WholeSegments: true})
			e.awaitLog(" and https://" + e.tlsAddr)
			a := backend.Start(t, "a")
			e.Succeeds(api.Add("add", web, a.Addr))

			e.checkCurl(t)
			e.awaitAccessLine(t, accessLine{Service: "web", Upstream: a.Addr, URI: "/web/curl", Scheme: "https", Status: 200})
			e.checkChromium(t)
			e.checkGRPCDeploy(t)
			e.checkRenewal(t)
		})
	}
}

func (e edge) checkCurl(t *testing.T) {
	root := filepath.Join(t.TempDir(), "root.crt")
	if err := os.WriteFile(root, certtest.RootPEM(), 0o600); err != nil {
		t.Fatal(err)
	}
	output, err := exec.CommandContext(t.Context(), testenv.Program(t, "curl"), "--disable", "-sS", "--noproxy", "*", "--cacert", root,
		"--connect-to", "::"+e.tlsAddr, "-w", "HTTP/%{http_version}", "https://"+secureHost+"/web/curl").CombinedOutput()
	if got := string(output); err != nil || !strings.Contains(got, `"URI":"/curl"`) || !strings.HasSuffix(got, "HTTP/2") {
		t.Errorf("curl printed %s (%v)", got, err)
	}
}

func (e edge) checkChromium(t *testing.T) {
	_, port, _ := net.SplitHostPort(e.tlsAddr)
	keyHash := sha256.Sum256(e.pair.Leaf.RawSubjectPublicKeyInfo)
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	// Chromium trusts this one key, and finds no host but the proxy.
	ctx, release := chromedp.NewExecAllocator(ctx, chromiumOptions(t,
		chromedp.Flag("ignore-certificate-errors-spki-list", base64.StdEncoding.EncodeToString(keyHash[:])),
		chromedp.Flag("host-resolver-rules", "MAP "+secureHost+" 127.0.0.1, MAP * ~NOTFOUND"), chromedp.Flag("no-proxy-server", true))...)
	defer release()
	ctx, closeTab := chromedp.NewContext(ctx)
	defer closeTab()

	if err := chromedp.Do(ctx, chromedp.Navigate("https://"+secureHost+":"+port+"/web/page")); err != nil {
		t.Fatalf("Chromium cannot load the page: %v", err)
	}
	// The script gives the page's protocol, what a WebSocket echoes, and the page's text.
	got, err := chromedp.Run(ctx, chromedp.Evaluate[string](`new Promise(resolve => {
		const socket = new WebSocket("wss://" + location.host + "/web/socket")
		socket.onopen = () => socket.send("hello")
		socket.onmessage = socket.onerror = event =>
			resolve([performance.getEntriesByType("navigation")[0].nextHopProtocol, event.data, document.body.innerText].join(" "))
	})`, chromedp.EvalAwaitPromise))
	if err != nil || !strings.HasPrefix(got, "h2 hello ") || !strings.Contains(got, `"URI":"/page"`) {
		t.Errorf("Chromium got %q (%v)", got, err)
	}
}

func (e edge) checkGRPCDeploy(t *testing.T) {
	service := api.Service("orders")
	service.BasePath, service.Options = grpctest.Path, service.Options.WithBallast(lbr.BallastOptions{Protocol: lbr.H2C})
	var servers []*grpctest.Server
	for i := range 5 {
		servers = append(servers, grpctest.Start(t, fmt.Sprint("task-", i)))
		servers[i].SetDelay(30 * time.Millisecond)
	}
	e.Succeeds(api.Add("orders", service, servers[0].Addr, servers[1].Addr))
	load := backend.Repeat(t, 4, grpctest.DialTLS(t, e.tlsAddr, secureHost).Call)
	for i, old := range servers[:3] {
		load.AwaitAnswer(t, old.Name)
		e.Succeeds(swapOf(fmt.Sprint("orders-", i), service, old.Addr, servers[i+2].Addr))
		old.Kill()
	}
	load.AwaitAnswer(t, servers[4].Name)
	if err := load.Stop(); err != nil {
		t.Errorf("in a rolling deploy of a gRPC service, %v", err)
	}
}

func (e edge) checkRenewal(t *testing.T) {
	const expiry = `proxy_certificate_expiry_timestamp_seconds{certificate="shop"} = `
	load := backend.StartLoad(t, "https://"+e.tlsAddr+"/web", 1, backend.Host(secureHost), backend.Post("order"))
	renewed := certtest.Spec{Hosts: []string{"*.shop.test"}, NotAfter: time.Now().AddDate(0, 6, 0)}.Issue()
	certtest.Pair{Cert: renewed.Cert, Key: e.pair.Key}.Write(t, e.certDir, "shop")
	e.awaitLog(`last good version serves on","component":"agent","name":"shop"`)
	e.shows(`proxy_certificate_problems = 1`, fmt.Sprint(expiry, e.pair.Leaf.NotAfter.Unix()))

	renewed.Write(t, e.certDir, "shop")
	e.shows(`proxy_certificate_problems = 0`, fmt.Sprint(expiry, renewed.Leaf.NotAfter.Unix()))
	if got, err := certtest.Served(e.tlsAddr, secureHost); err != nil || !got.Equal(renewed.Leaf) {
		t.Errorf("the renewed certificate is not served (%v)", err)
	}
	load.AwaitAnswer(t, "a")
	if err := load.Stop(); err != nil {
		t.Errorf("during a renewal, %v", err)
	}

	shown := e.log() + e.body("/state") + e.body("/renderedConfigs/web")
	e.stop()
	_ = filepath.WalkDir(filepath.Join(e.dir, "nats"), func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			t.Error(err)
		} else if entry.Type().IsRegular() {
			shown += contentOf(t, path)
		}
		return nil
	})
	for _, pair := range []certtest.Pair{e.pair, renewed} {
		if strings.Contains(shown, strings.Split(string(pair.Key), "\n")[1]) {
			t.Error("a key is in the log, an answer of the API or the store")
		}
	}
}

type accessLine struct {
	Service, Upstream, URI, Scheme string
	Status                         int
}

func (e edge) awaitAccessLine(t *testing.T, want accessLine) {
	t.Helper()
	testenv.Eventually(t, func() error {
		var got accessLine
		text := contentOf(t, e.accessLog)
		if err := json.Unmarshal([]byte(text), &got); err != nil || got != want {
			return fmt.Errorf("the access log is %q, want one line with %+v", text, want)
		}
		return nil
	})
}

func TestTrafficSettingsThatCannotWorkAreRefusedByName(t *testing.T) {
	t.Parallel()
	dir, taken := t.TempDir(), backend.Start(t, "squatter").Addr
	for want, settings := range map[string][]string{
		"BALLAST_PROXY_TLS_ADDR needs BALLAST_PROXY_CERT_DIR": {"BALLAST_PROXY_TLS_ADDR=" + testenv.FreeAddr(t)},
		"BALLAST_PROXY_CERT_DIR must be a folder":             {"BALLAST_PROXY_CERT_DIR=" + filepath.Join(dir, "typo")},
		"BALLAST_PROXY_TLS_ADDR: ":                            {"BALLAST_PROXY_CERT_DIR=" + dir, "BALLAST_PROXY_TLS_ADDR=" + taken},
		"BALLAST_ACCESS_LOG must be a file":                   {"BALLAST_ACCESS_LOG=" + dir},
		"BALLAST_ACCESS_LOG needs a proxy that the agent":     {"BALLAST_ACCESS_LOG=-", "BALLAST_DRIVER=command"},
	} {
		prepare(t, "serve", settings...).refuses(want)
	}
}
