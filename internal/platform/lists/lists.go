// Package lists builds slices that are never nil, so that they encode as JSON lists and not as null. It also has ways to keep lists and maps small.
package lists

import (
	"maps"
	"slices"
)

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

// Shrunk returns a copy of a map that has only the size it needs. A map itself never gives memory back.
func Shrunk[K comparable, V any](m map[K]V) map[K]V { return maps.Collect(maps.All(m)) }
