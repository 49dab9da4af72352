// Package portable reads a service that was written for nginx on behalf of a
// load balancer that is not nginx, so that all such drivers read it alike.
package portable

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

const (
	connectTimeoutOption = "nginxProxyConnectTimeout"
	readTimeoutOption    = "nginxProxyReadTimeout"

	day = 24 * time.Hour
	// longestTimeout is about the most that HAProxy's 31 bits of milliseconds hold.
	longestTimeout = 24 * day
)

// Timeouts bounds a proxy's waits for a node.
type Timeouts struct {
	// Connect bounds one attempt to connect.
	Connect time.Duration
	// Read bounds each silence of the node, not the whole call.
	Read time.Duration
}

// ReadTimeouts returns the timeouts that the options set, or their defaults.
func ReadTimeouts(options lbr.Options) (Timeouts, error) {
	return Timeouts{Connect: 55 * time.Second, Read: 60 * time.Second}.With(options)
}

// With returns t, but for the timeouts that the options set.
func (t Timeouts) With(options lbr.Options) (Timeouts, error) {
	connect, err := readTimeout(options, connectTimeoutOption, t.Connect)
	if err != nil {
		return Timeouts{}, err
	}
	read, err := readTimeout(options, readTimeoutOption, t.Read)
	if err != nil {
		return Timeouts{}, err
	}
	return Timeouts{Connect: connect, Read: read}, nil
}

var (
	timePart  = regexp.MustCompile(`^(\d{1,10})(?:(ms|[smhdw]) *|$)`)
	timeUnits = map[string]time.Duration{
		"ms": time.Millisecond, "": time.Second, "s": time.Second, "m": time.Minute,
		"h": time.Hour, "d": day, "w": 7 * day,
	}
)

// readTimeout reads a time as nginx spells it: 30, "500ms", "1m 30s".
func readTimeout(options lbr.Options, name string, fallback time.Duration) (time.Duration, error) {
	value := options[name]
	if value == nil || value == "" {
		return fallback, nil
	}
	// Some encoders write every number with a point.
	text := strings.TrimSuffix(fmt.Sprint(value), ".0")
	invalid := func() error {
		return fmt.Errorf("option %s is %q: want whole seconds or a time like 500ms or 1m30s, from 1ms to 24d", name, text)
	}
	var total time.Duration
	for rest := text; rest != ""; {
		part := timePart.FindStringSubmatch(rest)
		if part == nil {
			return 0, invalid()
		}
		count, err := strconv.ParseInt(part[1], 10, 64)
		unit := timeUnits[part[2]]
		if err != nil || count > int64((longestTimeout-total)/unit) {
			return 0, invalid()
		}
		total += time.Duration(count) * unit
		rest = rest[len(part[0]):]
	}
	if total == 0 {
		return 0, invalid()
	}
	return total, nil
}

// IgnoredOptions returns a warning for each nginx option but the timeouts, sorted.
func IgnoredOptions(options lbr.Options, driverName string) []string {
	var warnings []string
	for name := range options {
		if strings.HasPrefix(name, "nginx") && name != connectTimeoutOption && name != readTimeoutOption {
			warnings = append(warnings, fmt.Sprintf("option %q has no effect on the %s driver", name, driverName))
		}
	}
	slices.Sort(warnings)
	return warnings
}

// CheckTemplateName accepts the names of the stock nginx templates. They differ
// only in buffering, so a proxy that never buffers serves both alike.
func CheckTemplateName(name, driverName string) error {
	switch name {
	case "", "default", "streaming":
		return nil
	}
	return fmt.Errorf("the %s driver has no template named %q, only default and streaming", driverName, name)
}
