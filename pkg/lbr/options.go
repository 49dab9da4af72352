package lbr

import (
	"bytes"
	"encoding/json"
	"maps"
	"time"
)

// ballastKey is the one key of [Options] that Ballast itself reads.
const ballastKey = "ballast"

// Options is a free-form JSON object.
type Options map[string]any

// UnmarshalJSON reads numbers as [json.Number], so that they keep their digits.
func (o *Options) UnmarshalJSON(data []byte) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	return decoder.Decode((*map[string]any)(o))
}

// WithBallast returns a copy of the options in which options.ballast is b.
func (o Options) WithBallast(b BallastOptions) Options {
	var value Options
	encoded, _ := json.Marshal(b) // None of its fields can fail to encode.
	_ = value.UnmarshalJSON(encoded)

	options := Options{}
	maps.Copy(options, o)
	options[ballastKey] = map[string]any(value)
	if len(value) == 0 {
		delete(options, ballastKey)
	}
	return options
}

// BallastOptions is a service's options.ballast. Here and in its parts, a field left at zero takes its default.
type BallastOptions struct {
	HealthCheck *HealthCheck `json:"healthCheck,omitempty"`
	Rollout     *Rollout     `json:"rollout,omitempty"`
	// Protocol is what load balancers speak to the upstreams. The default is http1.
	Protocol Protocol `json:"protocol,omitempty"`
	// StripPrefix gives the upstream the path without its route's prefix, which goes in X-Forwarded-Prefix.
	StripPrefix bool `json:"stripPrefix,omitempty"`
	// WholeSegments makes the path /web match /web and /web/x, and not /website.
	WholeSegments bool `json:"wholeSegments,omitempty"`
}

// Protocol is the version of HTTP that a service's upstreams speak.
type Protocol string

// The choices of [Protocol].
const (
	// HTTP1 is HTTP/1.1 without TLS.
	HTTP1 Protocol = "http1"
	// H2C is HTTP/2 without TLS, which also carries gRPC.
	H2C Protocol = "h2c"
)

// HealthCheck is what an added upstream must answer, from every agent's host, before it gets calls.
type HealthCheck struct {
	// Path is the upstream's own, and must answer a GET with 2xx or 3xx. For [H2C], the path
	// /grpc.health.v1.Health/Check makes that gRPC call instead, which must answer SERVING.
	Path string `json:"path"`
	// Host is the check's Host header. The default is the service's first exact domain,
	// or else www under its first wildcard, or else the upstream's address.
	Host string `json:"host,omitempty"`
	// Interval is the time between tries. The default is 1s.
	Interval Duration `json:"interval,omitempty"`
	// Timeout bounds one try. The default is 2s.
	Timeout Duration `json:"timeout,omitempty"`
	// Deadline is how long an upstream has to pass, before its request fails. The default is 30s.
	Deadline Duration `json:"deadline,omitempty"`
}

// Rollout moves calls in steps when one request both brings upstreams and takes some away.
// The request fails, and is undone, if the new upstreams do worse than the old.
type Rollout struct {
	// Steps rise, and each is the percent of the change to make. 100 follows the last. The default is 5, 25, 50.
	Steps []int `json:"steps,omitempty"`
	// StepTime is how long each step is watched. The default is 30s.
	StepTime Duration `json:"stepTime,omitempty"`
	// WithoutTraffic decides a step that has too few calls to judge. The default is proceed.
	WithoutTraffic WithoutTraffic `json:"withoutTraffic,omitempty"`
}

// WithoutTraffic is what a rollout does when a step has too few calls to judge.
type WithoutTraffic string

// The choices of [WithoutTraffic].
const (
	// ProceedWithoutTraffic goes on. The result has a warning if the last step was not judged.
	ProceedWithoutTraffic WithoutTraffic = "proceed"
	// FailWithoutTraffic fails the request.
	FailWithoutTraffic WithoutTraffic = "fail"
)

// Duration is a [time.Duration] that is text in JSON, such as "500ms" or "1m30s".
type Duration time.Duration

// String implements [fmt.Stringer].
func (d Duration) String() string { return time.Duration(d).String() }

// MarshalText implements [encoding.TextMarshaler].
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (d *Duration) UnmarshalText(text []byte) error {
	parsed, err := time.ParseDuration(string(text))
	*d = Duration(parsed)
	return err
}
