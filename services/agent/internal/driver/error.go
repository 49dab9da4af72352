package driver

import (
	"errors"
	"fmt"
)

// Step is the part of an apply that can fail.
type Step string

// The steps, in order.
const (
	// StepTemplate fails when a service names a template that the driver lacks.
	StepTemplate Step = "template"
	StepRender   Step = "render"
	StepCheck    Step = "check"
	StepReload   Step = "reload"
)

// Error is a refused change.
type Error struct {
	Step Step
	// ServiceID names the service at fault, if the driver can tell.
	ServiceID string
	// Err carries the proxy's own output, where there is some.
	Err error
}

// Error starts with the name of Baragon's exception for the step, because users' scripts match on it.
func (e *Error) Error() string {
	exception := "LbAdapterExecuteException"
	switch e.Step {
	case StepTemplate:
		exception = "MissingTemplateException"
	case StepRender, StepCheck:
		exception = "InvalidConfigException"
	case StepReload:
	}
	return fmt.Sprintf("%s at the %s step: %v", exception, e.Step, e.Err)
}

func (e *Error) Unwrap() error { return e.Err }

// RenderError wraps err as a failure to render the service. It returns nil, or an error that already has a step,
// unchanged.
func RenderError(serviceID string, err error) error {
	if _, labelled := errors.AsType[*Error](err); err == nil || labelled {
		return err
	}
	return &Error{Step: StepRender, ServiceID: serviceID, Err: err}
}
