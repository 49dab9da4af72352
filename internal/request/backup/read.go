package backup

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/internal/request/parse"
)

// Source is what there is to import. Baragon's state has only services, and they have no routes.
type Source struct {
	Backup
	// Unreadable holds the services that are not in Services.
	Unreadable []Failure
	// Warnings lists what was ignored.
	Warnings []string
}

// IsBackup tells a backup from Baragon's state.
func (s *Source) IsBackup() bool { return s.Format != 0 }

// Failure is something that was not imported.
type Failure struct {
	// Subject is its kind and its name.
	Subject, Reason string
}

// document is a backup or one service's state, with the parts for [parse] left as raw JSON.
type document struct {
	Backup
	Services []json.RawMessage `json:"services"`
	Service  json.RawMessage   `json:"service"`
}

// Read reads a backup, Baragon's list of states, or one of those states. An invalid
// service is listed in Unreadable, and does not affect the others.
func Read(data []byte) (source Source, err error) {
	// Standard JSON skips the lenient parser, which is slower and limits depth.
	if !json.Valid(data) || !utf8.Valid(data) {
		if data, err = parse.Standardize(data, limit.ImportValues); err != nil {
			return source, err
		}
	}
	if longestList(data) > limit.ImportServices {
		return source, fmt.Errorf("it lists more than %d services, aliases or target counts", limit.ImportServices)
	}
	doc, err := readDocument(bytes.TrimSpace(data))
	if err != nil {
		return source, err
	}
	source.Backup = doc.Backup
	var services []events.Desired
	occurrences := map[string]int{}
	for i, entry := range doc.Services {
		service, warnings, err := readService(entry, source.IsBackup())
		subject := "service " + cmp.Or(service.Service.ID, fmt.Sprintf("number %d", i+1))
		for _, warning := range warnings {
			source.Warnings = append(source.Warnings, subject+": "+warning)
		}
		occurrences[service.Service.ID]++
		if err != nil {
			source.Unreadable = append(source.Unreadable, Failure{subject, err.Error()})
		} else {
			services = append(services, service)
		}
	}
	for _, service := range services {
		if id := service.Service.ID; occurrences[id] > 1 {
			source.Unreadable = append(source.Unreadable, Failure{"service " + id, "it is listed more than once"})
		} else {
			source.Services = append(source.Services, service)
		}
	}
	return source, nil
}

// Decode reads a backup just as the API gave it.
func Decode(data []byte) (backup Backup, err error) {
	err = decode(data, &backup)
	switch {
	case backup.Format > newestFormat:
		return backup, tooNew(backup.Format)
	case err == nil && backup.Format < firstFormat:
		return backup, errors.New("this is not a backup")
	default:
		return backup, err
	}
}

func tooNew(format int) error {
	return fmt.Errorf("the backup has format %d, and this release reads format %d; upgrade Ballast", format, newestFormat)
}

// skipped is a JSON value that takes no memory, so that a list can be measured before it is read.
type skipped struct{}

func (*skipped) UnmarshalJSON([]byte) error { return nil }

func longestList(data []byte) int {
	var doc struct{ Services, Aliases, TargetCounts []skipped }
	// readDocument explains a value of the wrong type.
	if bytes.HasPrefix(bytes.TrimSpace(data), []byte("[")) {
		_ = json.Unmarshal(data, &doc.Services)
	} else {
		_ = json.Unmarshal(data, &doc)
	}
	return max(len(doc.Services), len(doc.Aliases), len(doc.TargetCounts))
}

func readDocument(data []byte) (doc document, err error) {
	if data[0] == '[' {
		err = decode(data, &doc.Services)
		return doc, err
	}
	// A newer format may give any other field another type, so the format is checked first.
	err = decode(data, &doc)
	switch {
	case doc.Format > newestFormat:
		return doc, tooNew(doc.Format)
	case err != nil:
		return doc, err
	case doc.Format >= firstFormat && doc.Services != nil:
		return doc, checkFields(data)
	case doc.Format == 0 && doc.Service != nil:
		return document{Services: []json.RawMessage{data}}, nil
	default:
		return doc, errors.New(`this is neither Baragon's state, which is a list, nor a backup, which has "format" and "services"`)
	}
}

// checkFields refuses a backup in which a typing error would drop a list, or make a count zero.
func checkFields(data []byte) error {
	var backup struct {
		Format, Services json.RawMessage
		Aliases          []Alias
		TargetCounts     []struct {
			Group string
			Count *int
		}
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&backup); err != nil {
		return fmt.Errorf("%s is not a field of a backup", strings.TrimPrefix(err.Error(), "json: unknown field "))
	}
	for i, target := range backup.TargetCounts {
		if target.Count == nil {
			return fmt.Errorf("targetCounts[%d] has no count", i)
		}
	}
	return nil
}

// readService gives a service the form that Ballast would store, so that the two can be compared.
// With an error, it still has its id if that is usable.
func readService(data []byte, withRoutes bool) (service events.Desired, warnings []string, err error) {
	var entry struct {
		Service, Upstreams json.RawMessage
		Routes             []events.Route
	}
	mistyped := decode(data, &entry)
	parsed, err := parse.Restore(fmt.Appendf(nil, `{"loadBalancerRequestId":"-","loadBalancerService":%s}`, compact(entry.Service)))
	service.Service = parsed.Request.Service
	if cmp.Or(mistyped, err) != nil {
		return service, nil, cmp.Or(mistyped, err)
	}
	fieldNames := strings.NewReplacer("loadBalancerService", "service")
	warnings = lists.Map(parsed.Warnings, fieldNames.Replace)
	switch {
	case parsed.Refusal != nil:
		return service, warnings, errors.New(fieldNames.Replace(parsed.Refusal.Faults))
	case entry.Upstreams == nil:
		// A misspelled list must not be read as an empty one.
		return service, warnings, errors.New("upstreams is missing")
	}
	if service.Upstreams, err = parse.Upstreams("upstreams", entry.Upstreams); err != nil {
		return service, warnings, err
	}
	if withRoutes {
		if err := CheckRoutes(service.Service, entry.Routes); err != nil {
			return service, warnings, fmt.Errorf("its routes: %w", err)
		}
		service.Routes = entry.Routes
	}
	return service, warnings, nil
}

// compact keeps indentation from counting towards a request's size.
func compact(value json.RawMessage) []byte {
	var packed bytes.Buffer
	if json.Compact(&packed, value) != nil {
		return []byte("null")
	}
	return packed.Bytes()
}

func decode[T any](data []byte, into *T) error {
	err := json.Unmarshal(data, into)
	if mistyped, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fmt.Errorf("%s cannot be a JSON %s", cmp.Or(strings.TrimPrefix(mistyped.Field, "Backup."), "it"), mistyped.Value)
	}
	return err
}
