package baragon

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/textfile"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// fileTemplate is one item of the file's templates list.
type fileTemplate struct {
	pattern pattern
	byName  map[string]*template.Template
}

// Output is what one item of the templates list gives for a service.
type Output struct {
	// Pattern is the item's filename, and Names is its expansions.
	Pattern string
	Names   []string
	Text    string
}

// Rendering is what the templates give for a service at some time.
type Rendering struct {
	Outputs []Output
	At      time.Time
}

// Renew renders a service at the current time. If only the time would differ from the previous rendering, which may
// be zero, it keeps the previous time. So a template that prints the time causes no needless reload.
func (c *Config) Renew(ctx context.Context, settings template.Settings, service driver.Service, nodeWeights weights.Weights, previous Rendering) (Rendering, error) {
	if !previous.At.IsZero() {
		repeat, err := c.Render(ctx, settings, service, nodeWeights, previous.At)
		if err != nil || maps.Equal(repeat.Files(), previous.Files()) {
			return repeat, err
		}
	}
	return c.Render(ctx, settings, service, nodeWeights, time.Now())
}

// Render returns a service's files. Nil weights mean that all nodes are sound. Its error is a [*driver.Error].
//
// A service that has lost a route gets no files: the templates see only its definition, and would render the route
// again.
func (c *Config) Render(ctx context.Context, settings template.Settings, service driver.Service, nodeWeights weights.Weights, now time.Time) (Rendering, error) {
	name := cmp.Or(service.Definition.TemplateName, defaultTemplate)
	input := template.Input{Service: service.Definition, Upstreams: service.Upstreams, Weights: nodeWeights, Time: now}
	var outputs []Output
	known, weightsIgnored := false, input.Weighted() && !service.LostRoutes
	for _, file := range c.files {
		t, ok := file.byName[name]
		known = known || ok
		if !ok || service.LostRoutes {
			continue
		}
		output := Output{Pattern: string(file.pattern)}
		var err error
		output.Names, err = file.pattern.names(service, settings.DefaultDomain)
		if err == nil {
			output.Text, err = t.Render(ctx, settings, input)
		}
		if err == nil && weightsIgnored {
			var used bool
			used, err = t.UsesWeights(ctx, settings, input)
			weightsIgnored = !used
		}
		if err != nil {
			return Rendering{}, driver.RenderError(service.Definition.ID, err)
		}
		outputs = append(outputs, output)
	}
	if !known {
		err := fmt.Errorf("%s has no template named %q", c.path, name)
		return Rendering{}, &driver.Error{Step: driver.StepTemplate, ServiceID: service.Definition.ID, Err: err}
	}
	if weightsIgnored {
		err := fmt.Errorf("the upstreams have unequal weights, and the template %q of %s does not use an upstream's weight, "+
			"so calls would be split evenly; print {{weight}} for each upstream", name, c.path)
		return Rendering{}, driver.RenderError(service.Definition.ID, err)
	}
	return Rendering{outputs, now}, nil
}

// Files returns the content of the outputs by file name.
func (r Rendering) Files() map[string]string {
	files := map[string]string{}
	for _, output := range r.Outputs {
		for _, name := range output.Names {
			files[name] = output.Text
		}
	}
	return files
}

// RenderRequest returns what the template in a file gives for a request, as if
// the request's service were new.
func RenderRequest(ctx context.Context, templatePath string, settings template.Settings, request lbr.Request) (string, error) {
	data, err := textfile.Read(templatePath, limit.BodyBytes)
	if err != nil {
		return "", fmt.Errorf("read the template: %w", err)
	}
	text, err := textfile.Decode(templatePath, data)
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
	return t.Render(ctx, settings, template.Input{Service: request.Service, Upstreams: lbr.InService(upstreams), Time: time.Now()})
}
