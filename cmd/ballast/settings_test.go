package main

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/cmd/ballast/internal/cli"
	"github.com/ballast-lb/ballast/cmd/ballast/internal/docker"
	"github.com/ballast-lb/ballast/internal/platform/settings"
	"github.com/ballast-lb/ballast/internal/testenv"
)

var update = flag.Bool("update", false, "write docs/settings.md")

const settingsHeading = `# Settings

Settings come from the environment, and an empty variable counts as unset. ` + "`ballast serve`" + ` reads all of the first table, and
` + "`--help`" + ` lists those of each command. This page is made from the code.

| Setting | Default | Read by | Meaning |
|---|---|---|---|
`

func asCode(text string) string {
	if text == "" {
		return ""
	}
	return "`" + text + "`"
}

func TestTheSettingsPageMatchesTheCode(t *testing.T) {
	commands := serviceCommands()
	var page strings.Builder
	page.WriteString(settingsHeading)
	for _, setting := range commands[0].allSettings() {
		var readers []string
		for _, command := range commands[1:] {
			if slices.ContainsFunc(command.allSettings(), func(s settings.Setting) bool { return s.Name == setting.Name }) {
				readers = append(readers, command.name)
			}
		}
		if len(readers) == len(commands[1:]) {
			readers = []string{"all"}
		}
		fmt.Fprintf(&page, "| `%s` | %s | %s | %s |\n", setting.Name, asCode(setting.Default), strings.Join(readers, ", "), setting.Help())
	}
	page.WriteString("\n## The operator's commands\n\n[These commands](cli.md) call the API, and read only the following.\n\n" +
		"| Setting | Default | Meaning |\n|---|---|---|\n")
	for _, setting := range settings.Of[cli.Config]() {
		fmt.Fprintf(&page, "| `%s` | %s | %s |\n", setting.Name, asCode(setting.Default), setting.Help())
	}
	page.WriteString("\n## Docker\n\n[`ballast docker`](docker.md) reads those three, the first four of this page, and one more. It serves HTTP only if `BALLAST_HTTP_ADDR` is set.\n\n" +
		"| Setting | Default | Meaning |\n|---|---|---|\n")
	for _, setting := range settings.Of[docker.Config]() {
		fmt.Fprintf(&page, "| `%s` | %s | %s |\n", setting.Name, asCode(setting.Default), setting.Help())
	}

	path := filepath.Join(testenv.Root(), "docs", "settings.md")
	if *update {
		_ = os.WriteFile(path, []byte(page.String()), 0o644)
	}
	if stored, _ := os.ReadFile(path); string(stored) != page.String() {
		t.Error("docs/settings.md is out of date: run `go test ./cmd/ballast -update`")
	}
}

// Each service spells out the settings that it shares, so that its Config stands alone.
func TestASharedSettingIsTheSameEverywhere(t *testing.T) {
	seen := map[string]settings.Setting{}
	for _, setting := range serviceCommands()[0].settings {
		if first, ok := seen[setting.Name]; ok && first != setting {
			t.Errorf("%+v is also %+v", first, setting)
		}
		seen[setting.Name] = setting
	}
}

func TestAServiceWarnsOfNoSettingOfTheOperatorsCommands(t *testing.T) {
	got := unknownSettings([]string{"BALLAST_URL=x", "BALLAST_TLS_CA=x", "BALLAST_URI=x"})
	if !slices.Equal(got, []string{"BALLAST_URI"}) {
		t.Errorf("got %q", got)
	}
}
