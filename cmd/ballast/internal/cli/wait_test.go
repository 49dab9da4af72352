package cli

import (
	"encoding/pem"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/spf13/cobra"
)

// A gateway in front of Ballast may speak HTTP/2, and reset a stream when Ballast goes away.
func TestACommandRetriesAfterAStreamReset(t *testing.T) {
	const earlier = `{"loadBalancerRequestId":"v1","loadBalancerState":"SUCCESS",
		"request":{"loadBalancerRequestId":"v1","action":"UPDATE","loadBalancerService":{"serviceId":"web","serviceBasePath":"/one"}}}`
	answers := map[string]string{
		"/state/web":           `{"service":{"serviceId":"web","serviceBasePath":"/two"}}`,
		"/request/history/web": "[" + earlier + "]",
		"/plan":                `{"outcome":"apply"}`,
		"/request":             earlier,
	}
	var calls atomic.Int32
	gateway := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// These are the first tries for the history and for the request.
		if call := calls.Add(1); call == 2 || call == 6 {
			panic(http.ErrAbortHandler)
		}
		_, _ = io.WriteString(w, answers[r.URL.Path])
	}))
	gateway.EnableHTTP2 = true
	gateway.StartTLS()
	defer gateway.Close()
	authority := filepath.Join(t.TempDir(), "ca.pem")
	if err := os.WriteFile(authority, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: gateway.Certificate().Raw}), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("BALLAST_TLS_CA", authority)

	var output strings.Builder
	root := &cobra.Command{}
	AddCommands(root)
	root.SetOut(&output)
	root.SetErr(&output)
	root.SetArgs([]string{"rollback", "web", "--url", gateway.URL})
	if err := root.ExecuteContext(t.Context()); err != nil || strings.Count(output.String(), "trying again") != 2 {
		t.Errorf("got %v, and want two repeats in:\n%s", err, &output)
	}
}

func TestAnOutageIsToldOnceForAllCalls(t *testing.T) {
	t.Parallel()
	var output strings.Builder
	w := &waiter{console: &console{api: &apiClient{}, stderr: newScreen(&output)}}
	for _, id := range []string{"a", "b"} {
		for _, status := range []int{http.StatusBadGateway, http.StatusGatewayTimeout} {
			if err := (callError{call: "GET " + requestPath(id), cause: statusError{code: status}}); !w.noteFailure(t.Context(), err) {
				t.Errorf("%v is not tried again", err)
			}
		}
	}
	const want = "warning: GET /request/a: 502 Bad Gateway; trying again\nwarning: GET /request/a: 504 Gateway Timeout; trying again\n"
	if output.String() != want {
		t.Errorf("got:\n%s", &output)
	}
}
