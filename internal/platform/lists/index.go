package lists

import (
	"slices"
	"strings"
)

// Keyed is an item of an [Index]. Its key must never change.
type Keyed interface{ Key() string }

// Index holds items in the order of their keys. It is for the many small sets that seldom change,
// such as each service's nodes, since it takes a fraction of the memory of a map.
type Index[Item Keyed] []Item

// NewIndex returns an index of items that have distinct keys. It does not change the argument.
func NewIndex[Item Keyed](items []Item) Index[Item] {
	index := slices.Clone(items)
	slices.SortFunc(index, func(a, b Item) int { return strings.Compare(a.Key(), b.Key()) })
	return index
}

// Find returns the item that has the key, or the zero value.
func (x Index[Item]) Find(key string) (item Item) {
	if i, found := slices.BinarySearchFunc(x, key, func(item Item, key string) int { return strings.Compare(item.Key(), key) }); found {
		return x[i]
	}
	return item
}
