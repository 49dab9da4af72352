package e2e

import (
	"net/http"
	"regexp"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv/api"
)

func TestTheCommandLineAndTheLogSayWhoseKeyDeletedAService(t *testing.T) {
	t.Parallel()
	serve := start(t, "serve", "BALLAST_AUTH_KEY=shared", "BALLAST_MASTER_KEY=master")
	for _, owner := range []string{"ann", "bob"} {
		serve.Expect(http.StatusNoContent, "", http.MethodPost, "/auth/keys?authkey=master", []byte(`{"value":"key-`+owner+`","owner":"`+owner+`"}`))
	}
	web := api.Service("web")
	serve.Expect(http.StatusOK, "SUCCESS", http.MethodPost, "/request"+api.Wait+"&authkey=key-ann", api.JSON(api.Add("made", web, sampleUpstream)))
	serve.Expect(http.StatusOK, "SUCCESS", http.MethodPost, "/request"+api.Wait+"&authkey=key-bob", api.JSON(api.Delete("deleted", web)))

	for _, c := range [][]string{{`(?m)^deleted .* bob \(key\) .*\nmade .* ann \(key\) `, "history", "web"}, {`bob \(key\)`, "status", "deleted"}} {
		if output, err := (controlPlane{process: serve}).operate(c[1:]...); err != nil || !regexp.MustCompile(c[0]).MatchString(output) {
			t.Errorf("ballast %v gave %s, %v", c[1:], output, err)
		}
	}
	serve.awaitLog(`"request":"deleted","service":"web","state":"SUCCESS","sender":"bob (key)"`)
}
