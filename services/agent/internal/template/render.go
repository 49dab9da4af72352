package template

import (
	"context"
	"fmt"
	"strings"

	"github.com/mailgun/raymond/v2/ast"
)

// renderer holds the state of one rendering.
type renderer struct {
	ctx      context.Context
	template *Template
	settings Settings
	out      strings.Builder
	// regexps holds the texts that are printed as regular expressions.
	regexps map[string]bool
	// racks caches the plan of the last list, by the address of its first item, so that it is not computed for each
	// upstream.
	racks map[*value]rackPlan
}

// scope is one level of context. A name that it lacks is looked up in the outer levels.
type scope struct {
	outer *scope
	this  value
	// loop holds @index and the other loop variables, and aliases the names bound by `as |item key|`.
	loop, aliases object
}

var htmlEscaper = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;", `"`, "&quot;", "'", "&#x27;", "`", "&#x60;")

func (r *renderer) program(program *ast.Program, s *scope) error {
	if program == nil {
		return nil
	}
	for _, node := range program.Body {
		var err error
		switch node := node.(type) {
		case *ast.ContentStatement:
			r.out.WriteString(node.Value)
		case *ast.MustacheStatement:
			err = r.mustache(node, s)
		case *ast.BlockStatement:
			err = r.block(node, s)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *renderer) mustache(node *ast.MustacheStatement, s *scope) error {
	v, err := r.expression(node.Expression, s)
	if err != nil {
		return err
	}
	printed := v.String()
	if !node.Unescaped {
		printed = htmlEscaper.Replace(printed)
	}
	// The guard comes second, because escaping adds semicolons.
	if _, ok := v.(trusted); !ok {
		if printed, err = r.guard(printed); err != nil {
			return r.template.errorAt(node.Line, err)
		}
	}
	r.out.WriteString(printed)
	return nil
}

func (r *renderer) block(node *ast.BlockStatement, s *scope) error {
	b := block{renderer: r, node: node, scope: s}
	h, ok := helperNamed(node.Expression.HelperName())
	if !ok {
		v, err := r.expression(node.Expression, s)
		if err != nil {
			return err
		}
		return b.section(v)
	}
	args, err := r.arguments(node.Expression, s)
	if err != nil {
		return err
	}
	return h.block(b, args)
}

func (r *renderer) expression(expr *ast.Expression, s *scope) (value, error) {
	h, ok := helperNamed(expr.HelperName())
	if !ok {
		return r.operand(expr.Path, s)
	}
	args, err := r.arguments(expr, s)
	if err != nil {
		return nil, err
	}
	v, err := h.inline(r, args)
	if err != nil {
		return nil, r.template.errorAt(expr.Line, fmt.Errorf("%s: %w", expr.HelperName(), err))
	}
	return v, nil
}

func (r *renderer) arguments(expr *ast.Expression, s *scope) ([]value, error) {
	args := make([]value, len(expr.Params))
	for i, param := range expr.Params {
		var err error
		if args[i], err = r.operand(param, s); err != nil {
			return nil, err
		}
	}
	return args, nil
}

func (r *renderer) operand(node ast.Node, s *scope) (value, error) {
	switch node := node.(type) {
	case *ast.SubExpression:
		return r.expression(node.Expression, s)
	case *ast.PathExpression:
		return s.resolve(node), nil
	case *ast.StringLiteral:
		return trusted(node.Value), nil
	case *ast.NumberLiteral:
		return number(node.Original), nil
	case *ast.BooleanLiteral:
		return boolean(node.Value), nil
	default:
		return null{}, nil
	}
}

func (s *scope) resolve(path *ast.PathExpression) value {
	for range path.Depth {
		s = s.outer
		if s == nil {
			return null{}
		}
	}
	if len(path.Parts) == 0 {
		return s.this
	}
	v := s.find(unbracket(path.Parts[0]), path)
	for _, part := range path.Parts[1:] {
		v = field(v, unbracket(part))
	}
	if v == nil {
		return null{}
	}
	return v
}

// find returns what a path's first name stands for, or nil.
func (s *scope) find(name string, path *ast.PathExpression) value {
	onlyHere := path.Scoped && path.Depth == 0
	for ; s != nil; s = s.outer {
		var v value
		switch {
		case path.Data && name == "root" && s.outer == nil:
			v = s.this
		case path.Data:
			v = s.loop[name]
		case !path.Scoped && s.aliases[name] != nil:
			v = s.aliases[name]
		default:
			v = field(s.this, name)
		}
		if v != nil || onlyHere {
			return v
		}
	}
	return nil
}

func unbracket(part string) string {
	return strings.TrimSuffix(strings.TrimPrefix(part, "["), "]")
}
