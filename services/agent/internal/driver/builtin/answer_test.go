package builtin

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestAnInterimAnswerAndTheFinalOneKeepTheirOwnFields(t *testing.T) {
	client := httptest.NewRecorder()
	client.Header().Set("Connection", "close")
	hints := http.Header{"Link": {"</a.css>; rel=preload"}}
	relayInterim(client, http.StatusEarlyHints, hints)

	interim := client.Result()
	defer interim.Body.Close()
	if diff := cmp.Diff([]http.Header{hints, {"Connection": {"close"}}}, []http.Header{interim.Header, client.Header()}); diff != "" {
		t.Errorf("the two headers differ (-want +got):\n%s", diff)
	}
}
