// Package options reads the service options that all drivers support: the timeouts, which have nginx's names and
// syntax, and the template name. It also reports what only nginx supports.
package options

import (
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// The options that every driver honours.
const (
	ConnectTimeoutOption = "nginxProxyConnectTimeout"
	ReadTimeoutOption    = "nginxProxyReadTimeout"
)

// DefaultConnectTimeout allows for two lost packets. It is short so that there is time to try another node, and
// because a drain may have to wait this long.
const DefaultConnectTimeout = 4 * time.Second

const (
	day = 24 * time.Hour
	// longestTimeout is about the most that HAProxy can store, in 31 bits of milliseconds.
	longestTimeout = 24 * day
)

// Timeouts bounds a proxy's waits for a node.
type Timeouts struct {
	// Connect bounds one attempt to connect.
	Connect time.Duration
	// Read bounds each wait for data from the node, not the whole call.
	Read time.Duration
}

// ReadTimeouts returns the timeouts of a service that uses a shipped template. Its error is a [*driver.Error].
func ReadTimeouts(service lbr.Service, driverName string) (t Timeouts, err error) {
	switch service.TemplateName {
	case "", "default":
		t.Read = time.Minute
	case "streaming":
		t.Read = time.Hour
	default:
		err := fmt.Errorf("the %s driver has no template named %q, only default and streaming", driverName, service.TemplateName)
		return Timeouts{}, &driver.Error{Step: driver.StepTemplate, ServiceID: service.ID, Err: err}
	}
	t.Connect, err = readTimeout(service.Options, ConnectTimeoutOption, DefaultConnectTimeout)
	if err == nil {
		t.Read, err = readTimeout(service.Options, ReadTimeoutOption, t.Read)
	}
	return t, driver.RenderError(service.ID, err)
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
	// Some encoders write every number with a decimal point.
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

// RequirePrefixes refuses a path that only a regular expression can be, for a driver that would never match it.
func RequirePrefixes(service driver.Service, driverName string) error {
	for _, route := range service.Routes {
		if !strings.HasPrefix(route.Path, "/") {
			err := fmt.Errorf("the path %.100q must start with a slash: the %s driver matches prefixes, and only nginx regular expressions", route.Path, driverName)
			return driver.RenderError(service.Definition.ID, err)
		}
	}
	return nil
}

// RequirePlainRouting refuses the features that only the shipped templates have.
func RequirePlainRouting(service driver.Service) error {
	var feature string
	switch options := service.Options(); {
	case options.Protocol == lbr.H2C:
		feature = "options.ballast.protocol"
	case options.StripPrefix:
		feature = "options.ballast.stripPrefix"
	case options.WholeSegments:
		feature = "options.ballast.wholeSegments"
	case slices.ContainsFunc(service.Routes, driver.Route.IsWildcard):
		feature = "a wildcard domain"
	default:
		return nil
	}
	return driver.RenderError(service.Definition.ID, fmt.Errorf("%s needs the shipped templates, and this agent has its own", feature))
}

// ForwardedPrefix returns what a route's path adds to X-Forwarded-Prefix under stripPrefix. It has no final slash.
func ForwardedPrefix(routePath string) string {
	return (&url.URL{Path: strings.TrimRight(routePath, "/")}).EscapedPath()
}

// IgnoredOptions returns a warning for each nginx option but the timeouts, sorted.
func IgnoredOptions(options lbr.Options, driverName string) (warnings []driver.Warning) {
	for _, name := range slices.Sorted(maps.Keys(options)) {
		if strings.HasPrefix(name, "nginx") && name != ConnectTimeoutOption && name != ReadTimeoutOption {
			warnings = append(warnings, Ignored(name, driverName+" driver"))
		}
	}
	return warnings
}

// Ignored returns the warning for an option that has no effect on the named driver or templates.
func Ignored(option, by string) driver.Warning {
	return driver.Warning{Code: driver.WarnIgnored, Text: fmt.Sprintf("option %q has no effect on the %s", option, by)}
}
