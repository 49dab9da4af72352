// Package template renders Handlebars templates the way Baragon's agent does.
//
// The Raymond library parses them. This package evaluates them, because Baragon's dialect differs from Raymond's,
// and because text from a request must be distinguished from the template's own when it is printed.
package template

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/mailgun/raymond/v2/ast"
	"github.com/mailgun/raymond/v2/parser"
)

// Source is a template's text and where it comes from.
type Source struct {
	File string
	// LinesBefore counts the lines of File that precede Text.
	LinesBefore int
	Text        string
}

// Template is a parsed template. It is safe for concurrent use.
type Template struct {
	source  Source
	program *ast.Program
}

// Parse reads a template. A syntax error, an unknown helper or a wrong number
// of arguments is reported with its file and line.
func Parse(source Source) (*Template, error) {
	t := &Template{source: source}
	var err error
	if t.program, err = parse(source.Text); err != nil {
		return nil, t.syntaxError(err)
	}
	if err := t.checkProgram(t.program); err != nil {
		return nil, err
	}
	return t, nil
}

// Render returns the text for one service. The same input gives the same text,
// unless the template looks up a host name.
func (t *Template) Render(ctx context.Context, settings Settings, input Input) (string, error) {
	if settings.NoSnippets {
		if err := refuseSnippets(input.Service.Options); err != nil {
			return "", err
		}
	}
	r := &renderer{ctx: ctx, template: t, settings: settings.withDefaults(), regexps: regexpPaths(input.Service)}
	if err := r.program(t.program, &scope{this: rootObject(settings, input)}); err != nil {
		return "", err
	}
	return r.out.String(), nil
}

// parse turns the panics that Raymond lets through into errors.
func parse(text string) (program *ast.Program, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%v", cause)
		}
	}()
	return parser.Parse(text)
}

// parseErrorPattern matches Raymond's message, which is the only place that has the line.
var parseErrorPattern = regexp.MustCompile(`(?s)^Parse error on line (\d+):\n(.*?)(\nNode: .*)?$`)

func (t *Template) syntaxError(err error) error {
	line, detail := 1, err.Error()
	if match := parseErrorPattern.FindStringSubmatch(detail); match != nil {
		line, _ = strconv.Atoi(match[1])
		detail = match[2]
	}
	if strings.Contains(detail, "Expecting OpenEndBlock") {
		detail = "a block is not closed"
	}
	return t.errorAt(line, errors.New("syntax error: "+strings.ReplaceAll(detail, "\n", ": ")))
}

func (t *Template) errorAt(line int, err error) error {
	return fmt.Errorf("%s:%d: %w", t.source.File, t.source.LinesBefore+line, err)
}
