package httpapi

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestAListIsWrittenAsItWouldBeEncoded(t *testing.T) {
	items := []json.RawMessage{[]byte(`{"a":"<b>"}`), []byte(`"` + strings.Repeat("x", 100_000) + `"`), []byte(`[]`)}
	for count := range len(items) + 1 {
		var got, want strings.Builder
		writeList(&got, items[:count])
		encode(&want, items[:count])
		if got.String() != want.String() {
			t.Errorf("%d items gave %.80q, want %.80q", count, &got, &want)
		}
	}
}
