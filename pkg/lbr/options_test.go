package lbr_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

func ExampleOptions_WithBallast() {
	service := lbr.Service{ID: "orders", BasePath: "/orders", Groups: []string{"default"}}
	service.Options = service.Options.WithBallast(lbr.BallastOptions{
		HealthCheck: &lbr.HealthCheck{Path: "/healthz"},
		Rollout:     &lbr.Rollout{Steps: []int{10, 50}, StepTime: lbr.Duration(time.Minute)},
	})
	text, _ := json.Marshal(service.Options)
	fmt.Println(string(text))
	// Output: {"ballast":{"healthCheck":{"path":"/healthz"},"rollout":{"stepTime":"1m0s","steps":[10,50]}}}
}

func readBallast(t *testing.T, text string) (lbr.BallastOptions, error) {
	t.Helper()
	var options lbr.Options
	if err := json.Unmarshal([]byte(`{"other":1,"ballast":`+text+`}`), &options); err != nil {
		t.Fatal(err)
	}
	return options.Ballast()
}

func TestBallastOptionsGetTheirDefaults(t *testing.T) {
	const rollout = `{"rollout":{"steps":[5,25,50],"stepTime":"30s","withoutTraffic":"proceed"}}`
	for text, want := range map[string]string{
		`null`:                                 `{}`,
		`{}`:                                   `{}`,
		`{"healthCheck":null,"rollout":false}`: `{}`,
		`{"protocol":null,"stripPrefix":false,"wholeSegments":null}`: `{}`,
		`{"protocol":"http1"}`: `{"protocol":"http1"}`,
		`{"protocol":"h2c","stripPrefix":true,"wholeSegments":true}`: `{"protocol":"h2c","stripPrefix":true,"wholeSegments":true}`,

		`{"rollout":{}}`:   rollout,
		`{"rollout":true}`: rollout,
		`{"rollout":{"steps":[5.0,25.0,50.0],"stepTime":null}}`:              rollout,
		`{"rollout":{"steps":[1],"stepTime":"90s","withoutTraffic":"fail"}}`: `{"rollout":{"steps":[1],"stepTime":"1m30s","withoutTraffic":"fail"}}`,
		`{"healthCheck":{"path":"/up?deep=1"}}`:                              `{"healthCheck":{"path":"/up?deep=1","interval":"1s","timeout":"2s","deadline":"30s"}}`,
	} {
		options, err := readBallast(t, text)
		if got, _ := json.Marshal(options); err != nil || string(got) != want {
			t.Errorf("%s reads as %s with error %v, want %s", text, got, err, want)
		}
	}
}

func TestBadBallastOptionsAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		`"rollout"`:                     `options.ballast is "rollout", and must be an object with any of the keys healthCheck, rollout`,
		`{"rolout":{}}`:                 `options.ballast has the unknown key "rolout", and the nearest right one is "rollout"`,
		`{"health_check":{"path":"/"}}`: `nearest right one is "healthCheck"`,
		`{"healthcheck":{"path":"/"}}`:  `nearest right one is "healthCheck"`,
		`{"healthCheck":"/up"}`:         `options.ballast.healthCheck is "/up", and must be an object`,
		`{"healthCheck":{}}`:            `options.ballast.healthCheck.path is missing`,
		`{"healthCheck":{"pth":"/"}}`:   `nearest right one is "path"; options.ballast.healthCheck.path is missing`,

		`{"healthCheck":{"path":"up"}}`:                 `path is "up", and must be a path that starts with a slash`,
		`{"healthCheck":{"path":"http://other/"}}`:      `must be a path`,
		`{"healthCheck":{"path":"/a b"}}`:               `must be a path`,
		`{"healthCheck":{"path":"/%zz"}}`:               `must be a path`,
		`{"healthCheck":{"path":"/","host":"a\r\nb"}}`:  `must be a host name`,
		`{"healthCheck":{"path":"/","timeout":2}}`:      `timeout is 2, and must be a time with a unit, such as "2s", from 1ms to 1m0s`,
		`{"healthCheck":{"path":"/","interval":"0s"}}`:  `interval is "0s"`,
		`{"healthCheck":{"path":"/","interval":"1m"}}`:  `has an interval of 1m0s, which is longer than its deadline of 30s`,
		`{"healthCheck":{"path":"/","deadline":"-1s"}}`: `deadline is "-1s"`,

		`{"protocol":"grpc"}`:    `options.ballast.protocol is "grpc", and must be http1 or h2c, which also carries gRPC`,
		`{"protocol":true}`:      `protocol is true, and must be http1 or h2c`,
		`{"stripPrefix":"/web"}`: `options.ballast.stripPrefix is "/web", and must be true or false`,
		`{"wholeSegments":1}`:    `options.ballast.wholeSegments is 1, and must be true or false`,
		`{"strip_prefix":true}`:  `nearest right one is "stripPrefix"`,

		`{"rollout":[5,25]}`:                    `options.ballast.rollout is [5,25], and must be an object`,
		`{"rollout":{"steps":[]}}`:              `steps is [], and must be a list of 1 to 10 rising whole percents`,
		`{"rollout":{"steps":[50,25]}}`:         `steps is [50,25]`,
		`{"rollout":{"steps":[0,5]}}`:           `steps is [0,5]`,
		`{"rollout":{"steps":[0.05]}}`:          `steps is [0.05]`,
		`{"rollout":{"steps":[50,100]}}`:        `since 100 follows the last`,
		`{"rollout":{"step_time":"1s"}}`:        `nearest right one is "stepTime"`,
		`{"rollout":{"withoutTraffic":"stop"}}`: `withoutTraffic is "stop", and must be proceed or fail`,
	} {
		if _, err := readBallast(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives error %v, want one with %s", text, err, want)
		}
	}
}

func TestWithBallastLeavesOtherOptionsAlone(t *testing.T) {
	before := lbr.Options{"other": "kept", "ballast": map[string]any{"rollout": true}}
	after := before.WithBallast(lbr.BallastOptions{})
	if len(after) != 1 || after["other"] != "kept" || len(before) != 2 {
		t.Errorf("got %v, and the original became %v", after, before)
	}
}
