package machine

import (
	"maps"
	"slices"
)

type set[T comparable] map[T]struct{}

func setOf[T comparable](items ...T) set[T] {
	s := make(set[T], len(items))
	s.add(items...)
	return s
}

func (s set[T]) add(items ...T) {
	for _, item := range items {
		s[item] = struct{}{}
	}
}

func (s set[T]) has(item T) bool {
	_, ok := s[item]
	return ok
}

func sorted(s set[string]) []string {
	return slices.Sorted(maps.Keys(s))
}

// remove takes the item out of the list. Taking the head of a queue costs nothing.
func remove[T comparable](list []T, item T) []T {
	switch i := slices.Index(list, item); i {
	case -1:
		return list
	case 0:
		clear(list[:1])
		return list[1:]
	default:
		return slices.Delete(list, i, i+1)
	}
}
