package cli

import (
	"crypto/tls"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

// muteListener closes a connection that does not begin with a handshake, as HAProxy does.
type muteListener struct{ net.Listener }

func (l muteListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil || conn.(*tls.Conn).Handshake() == nil {
			return conn, err
		}
		_ = conn.Close()
	}
}

func TestAWrongSchemeOrPortIsNamed(t *testing.T) {
	t.Parallel()
	start := func(handler http.HandlerFunc, begin func(*httptest.Server)) *httptest.Server {
		server := httptest.NewUnstartedServer(handler)
		server.Config.ErrorLog = log.New(io.Discard, "", 0)
		begin(server)
		t.Cleanup(server.Close)
		return server
	}
	address := func(server *httptest.Server) string { return server.Listener.Addr().String() }
	secure, plain := start(http.NotFound, (*httptest.Server).StartTLS), start(http.NotFound, (*httptest.Server).Start)
	mute := start(http.NotFound, func(server *httptest.Server) {
		server.Listener = muteListener{tls.NewListener(server.Listener, secure.TLS)}
		server.Start()
	})
	refusing := start(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadRequest) }, (*httptest.Server).Start)

	for url, want := range map[string]string{
		"http://" + address(secure): "that port speaks HTTPS; use https://" + address(secure),
		"http://" + address(mute):   "that port speaks HTTPS; use https://" + address(mute),
		"https://" + address(plain): "that port speaks plain HTTP; use http://" + address(plain),
		plain.URL:                   "and not the port for traffic",
		refusing.URL:                "400 Bad Request\nThat answer is not Ballast's",
	} {
		// The second command would repeat a call that is lost.
		for _, args := range [][]string{{"services"}, {"status", "--wait", "some-request"}} {
			var output strings.Builder
			root := &cobra.Command{}
			AddCommands(root)
			root.SetOut(&output)
			root.SetErr(&output)
			root.SetArgs(append(args, "--url", url))
			if err := root.ExecuteContext(t.Context()); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(output.String(), "trying again") {
				t.Errorf("%s at %s gave %v, want %q at once:\n%s", args[0], url, err, want, &output)
			}
		}
	}
}
