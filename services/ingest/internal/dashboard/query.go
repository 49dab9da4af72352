package dashboard

import (
	"slices"
	"strings"
)

// pageSize is how many rows a list shows at once.
const pageSize = 25

// Query picks a page of a list.
type Query struct {
	// Search holds words that must all occur in a row, in any case.
	Search string
	// Only names one of the list's filters. Any other text filters nothing.
	Only string
	// Service is the id of the service that the list is about, if any.
	Service string
	// Page counts from 1. One past the end gives the last.
	Page int
}

// matcher returns a test for text made by searchable.
func (q Query) matcher() func(text string) bool {
	words := strings.Fields(strings.ToLower(q.Search))
	return func(text string) bool {
		return !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(text, word) })
	}
}

func searchable(parts []string) string { return strings.ToLower(strings.Join(parts, " ")) }

// Paging says which part of a list is shown.
type Paging struct {
	Page  int `json:"page"`
	Size  int `json:"size"`
	Total int `json:"total"`
}

func pageOf[Row any](rows []Row, page, size int) ([]Row, Paging) {
	page = max(min(page, (len(rows)+size-1)/size), 1)
	return rows[(page-1)*size : min(page*size, len(rows))], Paging{page, size, len(rows)}
}

// first returns a few of the items, and never nil.
func first[Item any](items []Item, most int) []Item {
	return append([]Item{}, items[:min(len(items), most)]...)
}
