package baragon

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/weights"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// fileTemplate is one item of the file's templates list.
type fileTemplate struct {
	pattern pattern
	byName  map[string]*template.Template
}

// Output is what one item of the templates list gives for a service.
type Output struct {
	// Pattern is the item's filename, and Names are the files that it stands for.
	Pattern string
	Names   []string
	Text    string
}

// Render returns a service's files. Its error is a [*driver.Error].
//
// A service that has yielded a route gets none: the templates know only its
// definition, and would claim the route again.
func (c *Config) Render(ctx context.Context, settings template.Settings, service driver.Service, now time.Time) ([]Output, error) {
	return c.RenderWeighted(ctx, settings, service, nil, now)
}

// RenderWeighted is [Config.Render] for a service whose upstreams have weights.
func (c *Config) RenderWeighted(ctx context.Context, settings template.Settings, service driver.Service, split weights.Split, now time.Time) ([]Output, error) {
	name := cmp.Or(service.Definition.TemplateName, defaultTemplate)
	input := template.Input{Service: service.Definition, Upstreams: service.Upstreams, Weights: split, Time: now}
	var outputs []Output
	known := false
	for _, file := range c.files {
		t, ok := file.byName[name]
		known = known || ok
		if !ok || service.Yielded {
			continue
		}
		output := Output{Pattern: string(file.pattern)}
		var err error
		if output.Names, err = file.pattern.names(service, c.DefaultDomain); err == nil {
			output.Text, err = t.Render(ctx, settings, input)
		}
		if err != nil {
			return nil, &driver.Error{Step: driver.StepRender, ServiceID: service.Definition.ID, Err: err}
		}
		outputs = append(outputs, output)
	}
	if !known {
		err := fmt.Errorf("%s has no template named %q", c.path, name)
		return nil, &driver.Error{Step: driver.StepTemplate, ServiceID: service.Definition.ID, Err: err}
	}
	return outputs, nil
}

// Files returns the content of the outputs by file name.
func Files(outputs []Output) map[string]string {
	files := map[string]string{}
	for _, output := range outputs {
		for _, name := range output.Names {
			files[name] = output.Text
		}
	}
	return files
}

// RenderRequest returns what the template in a file gives for a request, as if
// the request's service were new.
func RenderRequest(ctx context.Context, templatePath string, settings template.Settings, request lbr.Request) (string, error) {
	data, err := os.ReadFile(templatePath)
	if err != nil {
		return "", fmt.Errorf("read the template: %w", err)
	}
	text, err := decodeText(templatePath, data)
	if err != nil {
		return "", err
	}
	t, err := template.Parse(template.Source{File: templatePath, Text: text})
	if err != nil {
		return "", err
	}
	upstreams := request.ReplaceUpstreams
	if len(upstreams) == 0 {
		upstreams = request.AddUpstreams
	}
	return t.Render(ctx, settings, template.Input{Service: request.Service, Upstreams: upstreams, Time: time.Now()})
}
