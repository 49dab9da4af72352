package template

import (
	"errors"
	"fmt"

	"github.com/mailgun/raymond/v2/ast"
)

// checkProgram finds, at load time, errors that would otherwise appear only when a request reaches their branch.
func (t *Template) checkProgram(program *ast.Program) error {
	if program == nil {
		return nil
	}
	for _, node := range program.Body {
		var err error
		switch node := node.(type) {
		case *ast.MustacheStatement:
			err = t.checkExpression(node.Expression, false)
		case *ast.BlockStatement:
			err = errors.Join(t.checkExpression(node.Expression, true), t.checkProgram(node.Program), t.checkProgram(node.Inverse))
		case *ast.PartialStatement:
			err = t.errorAt(node.Line, errors.New("partials are not supported"))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *Template) checkExpression(expr *ast.Expression, opensBlock bool) error {
	if err := checkCall(expr, opensBlock); err != nil {
		return t.errorAt(expr.Line, err)
	}
	for _, param := range expr.Params {
		if sub, ok := param.(*ast.SubExpression); ok {
			if err := t.checkExpression(sub.Expression, false); err != nil {
				return err
			}
		}
	}
	return nil
}

func checkCall(expr *ast.Expression, opensBlock bool) error {
	name, _ := ast.HelperNameStr(expr.Path)
	h, known := helperNamed(expr.HelperName())
	switch {
	case !known && len(expr.Params) == 0 && expr.Hash == nil:
		return nil
	case !known:
		return fmt.Errorf("unknown helper %q", name)
	case expr.Hash != nil:
		return fmt.Errorf("%s takes no named arguments", name)
	case h.block != nil && !opensBlock:
		return fmt.Errorf("%s must open a block, as in {{#%[1]s ...}}", name)
	case h.block == nil && opensBlock:
		return fmt.Errorf("%s cannot open a block", name)
	case len(expr.Params) < h.minArgs:
		return fmt.Errorf("%s has too few arguments: it needs %d", name, h.minArgs)
	case len(expr.Params) > h.maxArgs:
		return fmt.Errorf("%s has too many arguments: it takes %d", name, h.maxArgs)
	case name == "formatTimestamp" && len(expr.Params) == 2:
		if pattern, ok := expr.Params[1].(*ast.StringLiteral); ok {
			if err := CheckDateFormat(pattern.Value); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
	}
	return nil
}
