// Package spelling finds the word that a user most likely meant.
package spelling

import (
	"cmp"
	"slices"
	"strings"
)

// Nearest returns the word that differs least from the text, whatever their case. There must be at least one word.
func Nearest(text string, words []string) string {
	const longest = 100
	text = strings.ToLower(text[:min(len(text), longest)])
	return slices.MinFunc(words, func(a, b string) int {
		return cmp.Compare(distance(text, strings.ToLower(a)), distance(text, strings.ToLower(b)))
	})
}

// distance is the Levenshtein distance, in bytes.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j+1]+1, row[j]+1)
		}
	}
	return row[len(b)]
}
