// Package lists builds slices that are never nil, so that they encode as JSON lists and not as null.
package lists

import "slices"

// Map converts each item.
func Map[In, Out any](items []In, view func(In) Out) []Out {
	views := make([]Out, len(items))
	for i, item := range items {
		views[i] = view(item)
	}
	return views
}

// Union returns the distinct items, sorted.
func Union(lists ...[]string) []string {
	all := append([]string{}, slices.Concat(lists...)...)
	slices.Sort(all)
	return slices.Compact(all)
}
