package machine

import (
	"cmp"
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

func union(lists ...[]string) []string {
	all := slices.Concat(lists...)
	slices.Sort(all)
	return slices.Compact(all)
}

// without returns the names that are not among the others.
func without(names, others []string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return slices.Contains(others, name) })
}

// remove takes the item out of the list, if it is there.
func remove[T comparable](list []T, item T) []T {
	if i := slices.Index(list, item); i >= 0 {
		return removeAt(list, i)
	}
	return list
}

// removeAt shifts the shorter side, so removal is cheap at both ends of a long list.
func removeAt[T any](list []T, i int) []T {
	if i > len(list)/2 {
		return slices.Delete(list, i, i+1)
	}
	copy(list[1:], list[:i])
	clear(list[:1])
	return list[1:]
}

// fifo holds requests in order of acceptance.
type fifo []*request

// before returns the requests that were accepted before r.
func (f fifo) before(r *request) fifo {
	i, _ := slices.BinarySearchFunc(f, r.Sequence, func(other *request, sequence uint64) int {
		return cmp.Compare(other.Sequence, sequence)
	})
	return f[:i]
}

// remove reports whether the request was in the queue.
func (f *fifo) remove(r *request) bool {
	i := len(f.before(r))
	if i == len(*f) || (*f)[i] != r {
		return false
	}
	*f = removeAt(*f, i)
	return true
}
