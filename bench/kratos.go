//go:build bench

package main

import (
	"context"
	"slices"

	"github.com/go-kratos/kratos/v2/selector"
	"github.com/go-kratos/kratos/v2/selector/node/ewma"
	"github.com/go-kratos/kratos/v2/selector/p2c"

	"github.com/ballast-lb/ballast/bench/internal/measure"
)

type kratos struct{ selector.Selector }

func newKratos(addresses []string) measure.Selector {
	// By default it would not count a status of 500 against a node.
	builder := selector.DefaultBuilder{Balancer: &p2c.Builder{}, Node: &ewma.Builder{ErrHandler: func(error) bool { return true }}}
	nodes := make([]selector.Node, len(addresses))
	for i, address := range addresses {
		nodes[i] = selector.NewNode("http", address, nil)
	}
	k := kratos{builder.Build()}
	k.Apply(nodes)
	return k
}

func (k kratos) Call(ctx context.Context, avoid []string, call func(node string) error) error {
	var options []selector.SelectOption
	if len(avoid) > 0 {
		options = append(options, selector.WithNodeFilter(func(_ context.Context, nodes []selector.Node) []selector.Node {
			return slices.DeleteFunc(nodes, func(node selector.Node) bool { return slices.Contains(avoid, node.Address()) })
		}))
	}
	node, done, err := k.Select(ctx, options...)
	if err == nil {
		err = call(node.Address())
		done(ctx, selector.DoneInfo{Err: err})
	}
	return err
}
