package options_test

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/options"
)

func TestReadTimeouts(t *testing.T) {
	const refused = 0
	for value, want := range map[string]time.Duration{
		`null`:     time.Minute,
		`""`:       time.Minute,
		`5`:        5 * time.Second,
		`5.0`:      5 * time.Second,
		`"5"`:      5 * time.Second,
		`"250ms"`:  250 * time.Millisecond,
		`"1m30s"`:  90 * time.Second,
		`"1h 30m"`: 90 * time.Minute,
		`"24d"`:    24 * 24 * time.Hour,

		`"24d 1ms"`: refused, `"9999999999w"`: refused, `0`: refused, `-1`: refused, `1.5`: refused,
		`"soon"`: refused, `"5; x"`: refused, `"5 5"`: refused, `true`: refused, `[5]`: refused,
	} {
		var given lbr.Options
		if err := json.Unmarshal([]byte(`{"nginxProxyReadTimeout":`+value+`}`), &given); err != nil {
			t.Fatal(err)
		}
		got, err := options.ReadTimeouts(lbr.Service{Options: given}, "builtin")
		if want == refused {
			if err == nil || !strings.Contains(err.Error(), "nginxProxyReadTimeout") {
				t.Errorf("%s: got %v and error %v, want an error that names the option", value, got, err)
			}
		} else if err != nil || got != (options.Timeouts{Connect: 4 * time.Second, Read: want}) {
			t.Errorf("%s: got %v and error %v, want a read timeout of %v", value, got, err, want)
		}
	}
}

func TestAStreamMayBeSilentForAnHour(t *testing.T) {
	if got, err := options.ReadTimeouts(lbr.Service{TemplateName: "streaming"}, "builtin"); err != nil || got.Read != time.Hour {
		t.Errorf("got %v and error %v", got, err)
	}
}
