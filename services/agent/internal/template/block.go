package template

import (
	"fmt"
	"slices"
	"strings"

	"github.com/mailgun/raymond/v2/ast"
)

// block is a block statement about to be rendered.
type block struct {
	*renderer
	node  *ast.BlockStatement
	scope *scope
}

// choose renders the body or the else branch, in the scope that surrounds the block.
func (b block) choose(body bool) error {
	if body {
		return b.program(b.node.Program, b.scope)
	}
	return b.program(b.node.Inverse, b.scope)
}

// enter renders the body with this as its context.
func (b block) enter(this, key value, loop object) error {
	if b.node.Program == nil {
		return nil
	}
	inner := &scope{outer: b.scope, this: this, loop: loop, aliases: object{}}
	for i, name := range b.node.Program.BlockParams {
		inner.aliases[name] = field(list{this, key}, integer(i).String())
	}
	return b.program(b.node.Program, inner)
}

// section renders a block that names a value and no helper.
func (b block) section(v value) error {
	switch v := v.(type) {
	case list:
		return b.each([]value{v})
	case boolean:
		return b.choose(bool(v))
	default:
		return b.with([]value{v})
	}
}

func (b block) ifTrue(args []value) error { return b.choose(isTrue(args[0])) }
func (b block) unless(args []value) error { return b.choose(!isTrue(args[0])) }

func (b block) with(args []value) error {
	if !isTrue(args[0]) {
		return b.choose(false)
	}
	return b.enter(args[0], null{}, nil)
}

func (b block) each(args []value) error {
	var keys, items list
	switch v := args[0].(type) {
	case null:
		// Handlebars.java renders neither branch.
		return nil
	case list:
		items = v
		for i := range v {
			keys = append(keys, integer(i))
		}
	case trusted:
		// A snippet may be one string.
		if v != "" {
			keys, items = list{integer(0)}, list{v}
		}
	case object:
		for _, key := range v.keys() {
			keys, items = append(keys, text(key)), append(items, v[key])
		}
	default:
		name, _ := ast.HelperNameStr(b.node.Expression.Params[0])
		return b.template.errorAt(b.node.Line, fmt.Errorf("%s must be a list, and is %.100q", name, v))
	}
	if len(items) == 0 {
		return b.choose(false)
	}
	for i, item := range items {
		loop := object{
			"index": integer(i),
			"key":   keys[i],
			"first": flag("first", i == 0),
			"last":  flag("last", i == len(items)-1),
			"even":  flag("even", i%2 == 0),
			"odd":   flag("odd", i%2 == 1),
		}
		if err := b.enter(item, keys[i], loop); err != nil {
			return err
		}
	}
	return nil
}

// flag is a loop condition, which Handlebars.java prints as its own name.
func flag(name string, set bool) text {
	if set {
		return text(name)
	}
	return ""
}

func (b block) ifEqual(args []value) error {
	return b.choose(args[0].String() == args[1].String())
}

func (b block) ifContainedIn(args []value) error {
	items, _ := args[0].(list)
	return b.choose(slices.ContainsFunc(items, func(item value) bool {
		return strings.Contains(item.String(), args[1].String())
	}))
}

func (b block) currentRackIsPresent(args []value) error {
	upstreams, _ := args[0].(list)
	return b.choose(b.settings.Rack == "" || slices.ContainsFunc(upstreams, func(u value) bool {
		return strings.EqualFold(rackOf(u), b.settings.Rack)
	}))
}
