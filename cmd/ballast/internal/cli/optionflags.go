package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ballast-lb/ballast/internal/request/healthcheck"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// The values of a flag that switch a section on with what it has, and off.
const on, off = "on", "off"

const ballastOption, healthCheckOption = "ballast", "healthCheck"

// optionSection is an object in options.ballast. Its first flag switches it on and off, and the others need it on.
type optionSection struct {
	key   string
	flags []optionFlag
}

// optionFlag sets one key of a section.
type optionFlag struct {
	name, key, usage string
	choices          []string
}

var optionSections = []optionSection{
	{healthCheckOption, []optionFlag{
		{"health-check", "path", "the `PATH` that added upstreams must answer before they get calls, or off; for gRPC, " + healthcheck.GRPCPath, []string{off}},
		{"health-host", "host", "the check's `HOST` header; '' for the service's first domain", nil},
		{"health-interval", "interval", "the `TIME` between tries; 1s unless set", nil},
		{"health-timeout", "timeout", "the `TIME` for one try; 2s unless set", nil},
		{"health-deadline", "deadline", "the `TIME` to pass, before the request fails; 30s unless set", nil},
	}},
	{"rollout", []optionFlag{
		{"rollout", "steps", "swap upstreams in `STEPS`, and undo that if they do worse: on, off, or percents; 5,25,50 unless set", []string{on, off}},
		{"step-time", "stepTime", "the `TIME` for which each step is watched; 30s unless set", nil},
		{
			"without-traffic", "withoutTraffic", "the `ACTION` for a step with too few calls to judge: proceed or fail; proceed unless set",
			[]string{string(lbr.ProceedWithoutTraffic), string(lbr.FailWithoutTraffic)},
		},
	}},
}

// optionFlags sets keys of options.ballast. It edits the JSON as it stands, so that defaults are not written out.
type optionFlags struct{ *pflag.FlagSet }

func newOptionFlags(command *cobra.Command) optionFlags {
	for _, option := range choiceOptions {
		command.Flags().Var(&choiceFlag{option: option}, option.flag, option.usage)
		_ = command.RegisterFlagCompletionFunc(option.flag, cobra.FixedCompletions([]string{option.on, option.off}, cobra.ShellCompDirectiveNoFileComp))
	}
	for _, section := range optionSections {
		for _, flag := range section.flags {
			command.Flags().String(flag.name, "", flag.usage)
			_ = command.RegisterFlagCompletionFunc(flag.name, cobra.FixedCompletions(flag.choices, cobra.ShellCompDirectiveNoFileComp))
		}
	}
	return optionFlags{command.Flags()}
}

// given returns the name of a flag that is given, or "".
func (f optionFlags) given() string {
	for _, option := range choiceOptions {
		if f.Changed(option.flag) {
			return option.flag
		}
	}
	for _, section := range optionSections {
		for _, flag := range section.flags {
			if f.Changed(flag.name) {
				return flag.name
			}
		}
	}
	return ""
}

// applyTo changes the keys that the flags name. Its error names the flag of a bad value.
func (f optionFlags) applyTo(service *lbr.Service) error {
	if f.given() == "" {
		return nil
	}
	ballast := copyObject(service.Options[ballastOption])
	for _, option := range choiceOptions {
		if f.Changed(option.flag) {
			option.set(ballast, f.Lookup(option.flag).Value.String())
		}
	}
	var keysToFlags []string
	for _, section := range optionSections {
		for _, flag := range section.flags {
			if !f.Changed(flag.name) {
				continue
			}
			if err := section.set(ballast, flag, f.Lookup(flag.name).Value.String()); err != nil {
				return err
			}
			keysToFlags = append(keysToFlags, fmt.Sprintf("options.ballast.%s.%s ", section.key, flag.key), "--"+flag.name+" ")
		}
	}
	service.Options = copyObject(map[string]any(service.Options))
	service.Options[ballastOption] = ballast
	if len(ballast) == 0 {
		delete(service.Options, ballastOption)
	}
	if _, err := service.Options.Ballast(); err != nil {
		return errors.New(strings.NewReplacer(keysToFlags...).Replace(err.Error()))
	}
	return nil
}

func (s optionSection) set(ballast map[string]any, flag optionFlag, text string) error {
	isSwitch, members := flag.name == s.flags[0].name, copyObject(ballast[s.key])
	switch isOff := ballast[s.key] == nil || ballast[s.key] == false; {
	case isSwitch && text == off:
		delete(ballast, s.key)
		return nil
	case !isSwitch && isOff:
		return fmt.Errorf("--%s needs --%s, which is off", flag.name, s.flags[0].name)
	case text == "":
		delete(members, flag.key)
	case flag.key != "steps":
		members[flag.key] = text
	case text != on:
		steps, err := parseSteps(text)
		if err != nil {
			return fmt.Errorf("--%s is %q, and must be on, off, or percents such as 5,25,50", flag.name, text)
		}
		members[flag.key] = steps
	}
	ballast[s.key] = members
	return nil
}

func parseSteps(text string) (steps []json.Number, err error) {
	for item := range strings.SplitSeq(text, ",") {
		percent, err := strconv.Atoi(strings.Trim(item, " %"))
		if err != nil {
			return nil, err
		}
		steps = append(steps, json.Number(strconv.Itoa(percent)))
	}
	return steps, nil
}

// copyObject returns an empty object for any other kind of JSON.
func copyObject(value any) map[string]any {
	members, _ := value.(map[string]any)
	object := map[string]any{}
	maps.Copy(object, members)
	return object
}
