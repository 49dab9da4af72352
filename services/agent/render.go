package agent

import (
	"context"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
)

// Render returns what the template in a file gives, on an agent with these
// settings, for a request whose service is new.
func Render(ctx context.Context, config Config, templatePath string, request lbr.Request) (string, error) {
	file, err := config.complete()
	if err != nil {
		return "", err
	}
	return baragon.RenderRequest(ctx, templatePath, config.templateSettings(file), request)
}
