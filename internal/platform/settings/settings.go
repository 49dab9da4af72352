// Package settings fills configuration structs from the environment.
//
// A field's tags are its whole definition: `envconfig` is the variable's name,
// `default` its default and `desc` its line in the help.
package settings

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/kelseyhightower/envconfig"

	"github.com/ballast-lb/ballast/internal/platform/lists"
)

// Setting describes one environment variable.
type Setting struct {
	Name, Default, Description string
}

// Of lists the settings of a struct, in the order of its fields.
func Of[Config any]() []Setting {
	return lists.Map(fields(new(Config)), func(f field) Setting { return f.Setting })
}

// Load reads a struct's settings from the environment. An empty variable counts as unset.
func Load[Config any]() (Config, error) {
	var config Config
	for _, field := range fields(&config) {
		if os.Getenv(field.Name) == "" {
			_ = os.Unsetenv(field.Name) // Only a malformed name can fail.
		}
	}
	err := envconfig.Process("", &config)
	if bad, ok := errors.AsType[*envconfig.ParseError](err); ok {
		return config, fmt.Errorf("%s is %q: %s", bad.KeyName, bad.Value, advice(bad))
	}
	for _, field := range fields(&config) {
		// Complete would replace an explicit zero with the default.
		if field.value.CanInt() && field.Default != "" && field.value.Int() <= 0 {
			return config, fmt.Errorf("%s is %q: it must be above zero", field.Name, os.Getenv(field.Name))
		}
	}
	return config, cmp.Or(err, readSecrets(fields(&config)))
}

// Describe lists settings for a command's help.
func Describe(all []Setting) string {
	var lines []string
	for _, setting := range all {
		lines = append(lines, fmt.Sprintf("  %s (%s)\n      %s", setting.Name, cmp.Or(setting.Default, "unset"), setting.Help()))
	}
	return strings.Join(lines, "\n")
}

// Help is the description, with how to keep a secret out of the environment.
func (s Setting) Help() string {
	if name := s.FileName(); name != "" {
		return s.Description + "; or name a file in " + name
	}
	return s.Description
}

// NameInError names the setting in an error that mentions its value, on one line. It leaves any other error as it is.
func NameInError(err error, name, value string) error {
	if value == "" || !strings.Contains(err.Error(), value) {
		return err
	}
	return fmt.Errorf("%s: %s", name, strings.ReplaceAll(err.Error(), "\n", "; "))
}

func advice(bad *envconfig.ParseError) string {
	switch bad.TypeName {
	case "time.Duration":
		return "it must be a duration, such as 500ms, 30s or 2h"
	case "int":
		return "it must be a whole number"
	case "slog.Level":
		return "it must be debug, info, warn or error"
	case "bool":
		return "it must be true or false"
	default:
		return bad.Err.Error()
	}
}

// Complete gives each field that was left at zero its default, for a struct
// that a program has filled by itself.
func Complete[Config any](config *Config) error {
	for _, field := range fields(config) {
		if field.value.CanInt() && field.value.Int() < 0 {
			return fmt.Errorf("%s is negative", field.Name)
		}
		if field.Default != "" && field.value.IsZero() {
			if err := field.setDefault(); err != nil {
				return fmt.Errorf("the default of %s: %w", field.Name, err)
			}
		}
	}
	return nil
}

type field struct {
	Setting
	value reflect.Value
}

func fields[Config any](config *Config) []field {
	var found []field
	value := reflect.ValueOf(config).Elem()
	for _, f := range reflect.VisibleFields(value.Type()) {
		if name := f.Tag.Get("envconfig"); name != "" {
			found = append(found, field{Setting{name, f.Tag.Get("default"), f.Tag.Get("desc")}, value.FieldByIndex(f.Index)})
		}
	}
	return found
}

// setDefault leaves other types alone: their zero value is their default.
func (f field) setDefault() (err error) {
	switch target := f.value.Addr().Interface().(type) {
	case *string:
		*target = f.Default
	case *int:
		*target, err = strconv.Atoi(f.Default)
	case *time.Duration:
		*target, err = time.ParseDuration(f.Default)
	}
	return err
}

const fileSuffix = "_FILE"

// FileName returns the variable that can point to a file with the value, or "" for a setting that is no secret.
func (s Setting) FileName() string {
	if s.Name == "BALLAST_AUTH_KEY" || s.Name == "BALLAST_MASTER_KEY" || s.Name == "BALLAST_NATS_TOKEN" || strings.HasSuffix(s.Name, "_PASSWORD") {
		return s.Name + fileSuffix
	}
	return ""
}

// readSecrets takes secrets from files. They stay out of the environment, which a proxy and its commands would inherit.
func readSecrets(all []field) error {
	for _, field := range all {
		if name := field.FileName(); name != "" && os.Getenv(name) != "" {
			secret, err := readSecret(field.Name)
			if err != nil {
				return err
			}
			field.value.SetString(secret)
		}
	}
	return nil
}

func readSecret(name string) (string, error) {
	if os.Getenv(name) != "" {
		return "", fmt.Errorf("set only one of %s and %s", name, name+fileSuffix)
	}
	path := os.Getenv(name + fileSuffix)
	content, err := os.ReadFile(path)
	if err != nil {
		return "", fmt.Errorf("%s: %w", name+fileSuffix, err)
	}
	// An empty secret would count as unset, which turns authentication off.
	secret := strings.TrimSpace(string(content))
	if secret == "" {
		return "", fmt.Errorf("%s: %s is empty", name+fileSuffix, path)
	}
	return secret, nil
}
