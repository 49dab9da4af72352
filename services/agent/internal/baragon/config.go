// Package baragon reads the YAML file of a Baragon agent, and renders the files that its templates define.
package baragon

import (
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/ballast-lb/ballast/internal/platform/textfile"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

const (
	defaultTemplate       = "default"
	defaultCommandTimeout = 10 * time.Second
)

// Config is the part of a Baragon agent's file that has an effect in Ballast.
type Config struct {
	Group         string
	DefaultDomain string
	Domains       []string

	// RootPath is the absolute path of the folder that the files go in.
	RootPath       string
	CheckCommand   []string
	ReloadCommand  []string
	CommandTimeout time.Duration

	// Settings holds what the file says about rendering. The caller adds the rest, such as the rack.
	Settings template.Settings
	// Warnings names each key that has no effect, with its file and line.
	Warnings []string

	path  string
	files []fileTemplate
}

// Load reads a file and parses its templates. An error names the file and the line.
func Load(path string) (*Config, error) {
	data, err := textfile.Read(path, limit.BodyBytes)
	if err != nil {
		return nil, fmt.Errorf("read the Baragon agent file: %w", err)
	}
	return parse(path, data)
}

func parse(path string, data []byte) (*Config, error) {
	documents, err := textfile.ParseYAML(path, data)
	if err != nil {
		return nil, err
	}
	r := &reader{path: path}
	c := &Config{path: path, CommandTimeout: defaultCommandTimeout}
	r.mapping(entry{node: documents[0]}, keys{
		"loadBalancerConfig": func(e entry) { c.readLoadBalancer(r, e) },
		"templates":          r.each(func(e entry) { c.files = append(c.files, readFileTemplate(r, e)) }),
		"defaultDateFormat":  r.dateFormat(&c.Settings.DateFormat),
		"zeroWeightString":   r.text(&c.Settings.ZeroWeight),
		"weightingFormat":    r.text(&c.Settings.WeightFormat),
		"extraAgentData":     r.textMap(&c.Settings.AgentData),
	})
	if len(r.errs) > 0 {
		return nil, errors.Join(r.errs...)
	}
	if c.Group == "" {
		return nil, fmt.Errorf("%s: loadBalancerConfig.name, the agent's group, is missing", path)
	}
	c.Settings.DefaultDomain, c.Warnings = c.DefaultDomain, r.warnings
	return c, nil
}

// HasTemplates reports whether there is a file, and it defines any template.
func (c *Config) HasTemplates() bool { return c != nil && len(c.files) > 0 }

// RequireCommands returns an error if c is nil, or lacks a key that is needed for a proxy that the system runs.
func (c *Config) RequireCommands() error {
	var missing string
	switch {
	case c == nil:
		return errors.New("for a proxy that the agent does not run, set BALLAST_BARAGON_CONFIG to a file with its templates, folder and commands")
	case c.RootPath == "":
		missing = "loadBalancerConfig.rootPath"
	case len(c.CheckCommand) == 0:
		missing = "loadBalancerConfig.checkConfigCommand"
	case len(c.ReloadCommand) == 0:
		missing = "loadBalancerConfig.reloadConfigCommand"
	case !c.HasTemplates():
		missing = "templates"
	default:
		return nil
	}
	return fmt.Errorf("%s: %s is missing", c.path, missing)
}

func (c *Config) readLoadBalancer(r *reader, section entry) {
	var olderDomain string
	r.mapping(section, keys{
		"name":                r.text(&c.Group),
		"defaultDomain":       r.text(&c.DefaultDomain),
		"domain":              r.text(&olderDomain),
		"domains":             r.texts(&c.Domains),
		"rootPath":            r.text(&c.RootPath),
		"checkConfigCommand":  r.command(&c.CheckCommand),
		"reloadConfigCommand": r.command(&c.ReloadCommand),
		"commandTimeoutMs":    r.millis(&c.CommandTimeout),

		"turnOffPurgeableCacheInTemplates":  r.flag(&c.Settings.CacheOff),
		"servicesToBlockFromPurgeableCache": r.texts(&c.Settings.CacheOffFor),
	})
	if c.DefaultDomain == "" {
		c.DefaultDomain = olderDomain
	}
	if c.RootPath != "" {
		var err error
		if c.RootPath, err = filepath.Abs(c.RootPath); err != nil {
			r.fail(section, "has a rootPath that cannot be found: "+err.Error())
		}
	}
}

func readFileTemplate(r *reader, item entry) fileTemplate {
	file := fileTemplate{byName: map[string]*template.Template{}}
	add := func(name string, e entry) {
		var text string
		r.text(&text)(e)
		if text == "" {
			return
		}
		linesBefore := e.node.Line - 1
		if e.node.Style&(yaml.LiteralStyle|yaml.FoldedStyle) != 0 {
			linesBefore++
		}
		parsed, err := template.Parse(template.Source{File: r.path, LinesBefore: linesBefore, Text: text})
		if err != nil {
			r.errs = append(r.errs, err)
		}
		file.byName[name] = parsed
	}
	r.mapping(item, keys{
		"filename": r.text((*string)(&file.pattern)),
		"template": func(e entry) { add(defaultTemplate, e) },
		"namedTemplates": func(named entry) {
			for _, e := range r.entries(named) {
				add(e.key, e)
			}
		},
	})
	if err := file.pattern.check(); err != nil {
		r.fail(item, err.Error())
	}
	return file
}
