package ingest

import "slices"

// These never return nil, since Baragon's clients expect a list.

func each[In, Out any](items []In, view func(In) Out) []Out {
	views := make([]Out, len(items))
	for i, item := range items {
		views[i] = view(item)
	}
	return views
}

func union(lists ...[]string) []string {
	all := append([]string{}, slices.Concat(lists...)...)
	slices.Sort(all)
	return slices.Compact(all)
}
