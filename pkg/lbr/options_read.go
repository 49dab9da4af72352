package lbr

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/spelling"
	"github.com/ballast-lb/ballast/internal/request/hostport"
)

// Ballast reads options.ballast, and fills in the defaults of a health check and a rollout.
// Its error names each unknown key and each bad value.
func (o Options) Ballast() (BallastOptions, error) {
	if o[ballastKey] == nil {
		return BallastOptions{}, nil
	}
	encoded, err := json.Marshal(o[ballastKey])
	if err != nil {
		return BallastOptions{}, fmt.Errorf("options.ballast is not JSON: %w", err)
	}
	var faults []string
	top := option{"options.ballast", encoded, &faults}.object("healthCheck", "rollout", "protocol", "stripPrefix", "wholeSegments")
	options := BallastOptions{
		HealthCheck:   readHealthCheck(top["healthCheck"]),
		Rollout:       readRollout(top["rollout"]),
		Protocol:      readOption(top["protocol"], "", "http1 or h2c, which also carries gRPC", func(p Protocol) bool { return p == HTTP1 || p == H2C }),
		StripPrefix:   top["stripPrefix"].flag(),
		WholeSegments: top["wholeSegments"].flag(),
	}
	if check := options.HealthCheck; len(faults) == 0 && check != nil && check.Interval > check.Deadline {
		top["healthCheck"].refuse(fmt.Sprintf("has an interval of %v, which is longer than its deadline of %v", check.Interval, check.Deadline))
	}
	if len(faults) > 0 {
		const most = 5
		return BallastOptions{}, errors.New(strings.Join(faults[:min(len(faults), most)], "; "))
	}
	return options, nil
}

func readHealthCheck(o option) *HealthCheck {
	if o.off() {
		return nil
	}
	fields := o.object("path", "host", "interval", "timeout", "deadline")
	if fields == nil {
		return nil
	}
	if fields["path"].absent() {
		fields["path"].refuse("is missing")
	}
	return &HealthCheck{
		Path:     readOption(fields["path"], "", "a path that starts with a slash, in at most 1000 ASCII characters with no space or #", isPath),
		Host:     readOption(fields["host"], "", "a host name, with or without a port", isHost),
		Interval: fields["interval"].duration(time.Second, 50*time.Millisecond, time.Hour),
		Timeout:  fields["timeout"].duration(2*time.Second, time.Millisecond, time.Minute),
		Deadline: fields["deadline"].duration(30*time.Second, time.Second, time.Hour),
	}
}

func isPath(path string) bool {
	_, err := url.ParseRequestURI(path)
	invalid := func(r rune) bool { return r <= ' ' || r > '~' || r == '#' }
	return err == nil && strings.HasPrefix(path, "/") && len(path) <= 1000 && !strings.ContainsFunc(path, invalid)
}

func isHost(host string) bool {
	_, err := hostport.Canonical(host)
	return err == nil
}

func readRollout(o option) *Rollout {
	if o.off() {
		return nil
	}
	if string(o.value) == "true" {
		o.value = nil
	}
	fields := o.object("steps", "stepTime", "withoutTraffic")
	rollout := &Rollout{
		StepTime: fields["stepTime"].duration(30*time.Second, time.Second, time.Hour),
		WithoutTraffic: readOption(fields["withoutTraffic"], ProceedWithoutTraffic, "proceed or fail", func(w WithoutTraffic) bool {
			return w == ProceedWithoutTraffic || w == FailWithoutTraffic
		}),
	}
	// Some encoders write every number with a decimal point.
	const want = "a list of 1 to 10 rising whole percents, each from 1 to 99, since 100 follows the last"
	for _, step := range readOption(fields["steps"], []float64{5, 25, 50}, want, areSteps) {
		rollout.Steps = append(rollout.Steps, int(step))
	}
	return rollout
}

func areSteps(steps []float64) bool {
	last := 0.0
	for _, step := range steps {
		if step <= last || step >= 100 || step != math.Trunc(step) {
			return false
		}
		last = step
	}
	return len(steps) >= 1 && len(steps) <= 10
}

// option is one value in options.ballast. Reading it as the wrong kind records a fault.
type option struct {
	path   string
	value  json.RawMessage
	faults *[]string
}

func (o option) absent() bool { return o.value == nil || string(o.value) == "null" }

func (o option) off() bool { return o.absent() || string(o.value) == "false" }

func (o option) refuse(problem string) { *o.faults = append(*o.faults, o.path+" "+problem) }

func (o option) mustBe(want string) { o.refuse(fmt.Sprintf("is %.80s, and must be %s", o.value, want)) }

// object returns an option for each of the keys, and refuses any other key. It returns nil for what is not an object.
func (o option) object(keys ...string) map[string]option {
	var members map[string]json.RawMessage
	if !o.absent() && json.Unmarshal(o.value, &members) != nil {
		o.mustBe("an object with any of the keys " + strings.Join(keys, ", "))
		return nil
	}
	for _, key := range slices.Sorted(maps.Keys(members)) {
		if !slices.Contains(keys, key) {
			o.refuse(fmt.Sprintf("has the unknown key %.80q, and the nearest right one is %q", key, spelling.Nearest(key, keys)))
		}
	}
	fields := map[string]option{}
	for _, key := range keys {
		fields[key] = option{o.path + "." + key, members[key], o.faults}
	}
	return fields
}

func (o option) flag() bool {
	return readOption(o, false, "true or false", func(bool) bool { return true })
}

func (o option) duration(fallback, least, most time.Duration) Duration {
	want := fmt.Sprintf("a time with a unit, such as %q, from %v to %v", fallback.String(), least, most)
	return readOption(o, Duration(fallback), want, func(d Duration) bool { return d >= Duration(least) && d <= Duration(most) })
}

func readOption[T any](o option, fallback T, want string, valid func(T) bool) T {
	if o.absent() {
		return fallback
	}
	var value T
	if json.Unmarshal(o.value, &value) != nil || !valid(value) {
		o.mustBe(want)
	}
	return value
}
