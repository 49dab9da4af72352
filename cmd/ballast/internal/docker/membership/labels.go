package membership

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/ballast-lb/ballast/internal/platform/spelling"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const (
	serviceLabel = "ballast.service"
	portLabel    = "ballast.port"
	pathLabel    = "ballast.path"
	domainsLabel = "ballast.domains"
	groupsLabel  = "ballast.groups"
	networkLabel = "ballast.network"
	optionsLabel = "ballast.options"

	composeOneOffLabel  = "com.docker.compose.oneoff"
	composeProjectLabel = "com.docker.compose.project"
)

var labelNames = []string{serviceLabel, portLabel, pathLabel, domainsLabel, groupsLabel, networkLabel, optionsLabel}

// fieldsAsLabels makes a fault in a request name the label that caused it.
var fieldsAsLabels = strings.NewReplacer(
	"loadBalancerService.serviceBasePath", pathLabel,
	"loadBalancerService.domains", domainsLabel,
	"loadBalancerService.loadBalancerGroups", groupsLabel,
	"loadBalancerService.options", optionsLabel,
	"options.ballast", optionsLabel+": ballast",
)

// labels is what a container's labels ask for.
type labels struct {
	service lbr.Service
	// version is the same for containers whose labels give the same definition.
	version string
	// port is 0, and network is empty, unless a label names one.
	port    uint16
	network string
	// warnings says what has no effect.
	warnings []string
}

// IsLabelled reports whether a container with these labels is meant for Ballast, even if they are wrong.
// One from `docker compose run` has its service's labels and runs another command, so it is not.
func IsLabelled(all map[string]string) bool {
	return !strings.EqualFold(all[composeOneOffLabel], "true") && slices.ContainsFunc(slices.Collect(maps.Keys(all)), isMeantForBallast)
}

func isMeantForBallast(key string) bool {
	key = strings.ToLower(strings.Trim(key, ` "'`))
	return strings.HasPrefix(key, "ballast.") || slices.Contains(labelNames, strings.NewReplacer("_", ".", "-", ".").Replace(key))
}

// readLabels names every fault. The service's id is set even then, if it is valid.
func readLabels(all map[string]string) (l labels, err error) {
	value := func(label string) string { return unquote(all[label]) }
	var faults []string
	check := func(label string, err error) {
		if err != nil {
			faults = append(faults, label+" "+err.Error())
		}
	}
	// Without a misspelt label, the service would get a default path or every domain. So the container stays out.
	for _, key := range slices.Sorted(maps.Keys(all)) {
		if isMeantForBallast(key) && !slices.Contains(labelNames, key) {
			faults = append(faults, fmt.Sprintf("the label %.80q is unknown, and the nearest is %s", key, spelling.Nearest(key, labelNames)))
		}
	}
	if _, found := all[serviceLabel]; !found {
		check(serviceLabel, errors.New("is missing"))
	} else if err := parse.CheckID(value(serviceLabel)); err != nil {
		check(serviceLabel, err)
	} else {
		l.service.ID = value(serviceLabel)
	}
	l.network = value(networkLabel)
	l.port, err = readPort(value(portLabel))
	check(portLabel, err)
	options, err := readOptions(value(optionsLabel))
	check(optionsLabel, err)

	groups := splitList(value(groupsLabel), ",\n") // A group's name may have a space.
	if len(groups) == 0 {
		groups = []string{"default"}
	}
	parsed, err := parse.Validate(lbr.Request{ID: "labels", Service: lbr.Service{
		ID: cmp.Or(l.service.ID, "unnamed"), BasePath: cmp.Or(value(pathLabel), "/"),
		Domains: splitList(strings.ToLower(value(domainsLabel)), ",\n "), Groups: groups, Options: options,
	}})
	if err != nil {
		faults = append(faults, err.Error())
	} else if parsed.Refusal != nil {
		faults = append(faults, fieldsAsLabels.Replace(parsed.Refusal.Faults))
	}
	if len(faults) > 0 {
		return l, errors.New(strings.Join(faults, "; "))
	}
	l.service, l.version, l.warnings = parsed.Request.Service, versionOf(parsed.Request.Service), warningsOf(parsed)
	return l, nil
}

func warningsOf(parsed parse.Parsed) (warnings []string) {
	for _, warning := range parsed.Warnings {
		warnings = append(warnings, fieldsAsLabels.Replace(warning))
	}
	if options, _ := parsed.Request.Service.Options.Ballast(); options.Rollout != nil {
		warnings = append(warnings, "the rollout in "+optionsLabel+" does not apply to containers, since Docker stops the old ones without waiting for a verdict")
	}
	return warnings
}

// unquote drops the quotes that stay in a value when Compose reads `- name="value"`, or Docker a label file.
func unquote(text string) string {
	text = strings.TrimSpace(text)
	if last := len(text) - 1; last > 0 && text[0] == text[last] && (text[0] == '"' || text[0] == '\'') {
		if inner := text[1:last]; !strings.Contains(inner, text[:1]) || strings.HasPrefix(inner, "{") {
			return strings.TrimSpace(inner)
		}
	}
	return text
}

// splitList takes items with or without quotes and spaces around them, and also a JSON list.
func splitList(text, separators string) (items []string) {
	if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
		text = text[1 : len(text)-1]
	}
	for item := range strings.FieldsFuncSeq(text, func(r rune) bool { return strings.ContainsRune(separators, r) }) {
		if item = unquote(item); item != "" {
			items = append(items, item)
		}
	}
	return items
}

func readPort(text string) (uint16, error) {
	if text == "" {
		return 0, nil
	}
	port, err := strconv.ParseUint(strings.TrimSuffix(strings.ToLower(text), "/tcp"), 10, 16)
	if err != nil || port == 0 {
		return 0, fmt.Errorf("is %.80q, and must be one TCP port inside the container, from 1 to 65535", text)
	}
	return uint16(port), nil
}

func readOptions(text string) (options lbr.Options, err error) {
	if text == "" {
		return nil, nil
	}
	standard, err := parse.Standardize([]byte(text), limit.Values)
	if err != nil {
		return nil, fmt.Errorf("is %.80q, which is not JSON: %w", text, err)
	}
	if options.UnmarshalJSON(standard) != nil {
		return nil, fmt.Errorf("is %.80q, and must be a JSON object", text)
	}
	// At the top, these would be taken for a template's options, and do nothing.
	for _, key := range []string{"healthCheck", "rollout", "stripPrefix", "wholeSegments"} {
		if _, found := options[key]; found {
			return nil, fmt.Errorf(`has %q at the top; write {"ballast": {%[1]q: ...}}`, key)
		}
	}
	return options, nil
}

// withLabels returns a definition with the fields that labels set taken from another.
func withLabels(definition, labelled lbr.Service) lbr.Service {
	definition.ID, definition.BasePath, definition.Options = labelled.ID, labelled.BasePath, labelled.Options
	definition.Domains, definition.Groups = labelled.Domains, labelled.Groups
	return definition
}

// hasOnlyLabels reports whether a definition has nothing of use that labels cannot set.
func hasOnlyLabels(s lbr.Service) bool {
	return len(s.Owners)+len(s.AdditionalPaths) == 0 && s.TemplateName == "" && !s.PreResolveUpstreamDNS
}

// versionOf hashes the fields that labels set. Marks store it, so it must not change with a release.
func versionOf(s lbr.Service) string {
	return digest(s.BasePath, strings.Join(s.Domains, ","), strings.Join(s.Groups, ","), optionsText(s))
}

// differences names the labels whose values are not those of a definition.
func differences(labelled, stored lbr.Service) (names []string) {
	for name, same := range map[string]bool{
		pathLabel:    labelled.BasePath == stored.BasePath,
		domainsLabel: slices.Equal(labelled.Domains, stored.Domains),
		groupsLabel:  slices.Equal(labelled.Groups, stored.Groups),
		optionsLabel: optionsText(labelled) == optionsText(stored),
	} {
		if !same {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

func optionsText(s lbr.Service) string {
	if len(s.Options) == 0 {
		return ""
	}
	encoded, _ := json.Marshal(s.Options) // What was read from JSON always encodes.
	return string(encoded)
}
