package measure

import (
	"context"
	"io"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/bench/internal/rig"
)

func TestAChangeCountsOnlyIfItIsServed(t *testing.T) {
	for answer, want := range map[string]string{"d": "", "a": "which is not its upstream", "b": "no call to s00000 goes to its upstream d"} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, answer) }))
		defer server.Close()
		f := newFleet([]string{"a", "b", "c", "d"}, 1, 3)
		f.proxy = rig.Proxy{Addr: server.Listener.Addr().String(), Change: func(context.Context, rig.Service, rig.Service) error { return nil }}
		if err := f.replace(t.Context(), 0, 1); err != nil {
			t.Fatal(err)
		}
		if err := f.confirm(t.Context(), 0); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("with d in place of a, answers from %s give %v, want %q", answer, err, want)
		}
	}
}

func TestEachServiceHasOneClient(t *testing.T) {
	owners := map[int]int{}
	for client := range rig.Clients {
		for turn := range 100 {
			service := serviceOf(client, turn)
			if owner, taken := owners[service]; taken && owner != client || service >= throughputServices {
				t.Fatalf("client %d is given service %d", client, service)
			}
			owners[service] = client
		}
	}
	if len(owners) != throughputServices {
		t.Errorf("%d services are changed, want %d", len(owners), throughputServices)
	}
}

func TestAHistoryIsJudgedByWhenItsCallsStarted(t *testing.T) {
	const faultEnd = 8 * time.Second
	calls := make(history, scenarioEnd/callPeriod)
	for i := range calls {
		calls[i] = outcome{node: "sound", succeeded: true, latency: time.Millisecond}
		switch at := time.Duration(i) * callPeriod; {
		case at >= faultStart && at < faultStart+(faultEnd-faultStart)/20:
			calls[i] = outcome{latency: readTimeout}
		case at >= faultEnd+3*time.Second:
			calls[i].node = "sick"
		}
	}
	during := calls.between(faultStart, faultEnd)
	if success, p99 := during.successPercent(), during.p99(); success != 95 || p99 != 500 {
		t.Errorf("success is %v%% and p99 %v ms, want 95 and 500", success, p99)
	}
	// The second from 2.3 s on is the first with over 26.7% of its calls after 3 s.
	if got := calls.recovery("sick", faultEnd); got != 2.3 {
		t.Errorf("the node recovers after %v s, want 2.3", got)
	}
	if got := calls.recovery("gone", faultEnd); !math.IsInf(got, 1) {
		t.Errorf("a node with no calls recovers after %v s", got)
	}
}

func TestAnUnknownMeasureIsRefused(t *testing.T) {
	err := Run(t.Context(), Config{Only: []string{"chnage"}, Repeats: 1}, io.Discard)
	if err == nil || !strings.Contains(err.Error(), `"chnage"; there are change, `) {
		t.Errorf("got %v", err)
	}
}

func TestTheLongMeasureRunsOnlyOnRequest(t *testing.T) {
	plain, named := Config{}, Config{Only: []string{"scale"}}
	if plain.wants("scale") || !plain.wants("footprint") || !named.wants("scale") || named.wants("footprint") {
		t.Error("scale must run only if it is named, and the others unless they are left out")
	}
}
