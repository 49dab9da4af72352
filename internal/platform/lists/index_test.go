package lists

import (
	"slices"
	"testing"
)

type word string

func (w word) Key() string { return string(w) }

func TestAnIndexFindsItsItemsAndNoOthers(t *testing.T) {
	words := []word{"d", "b", "f"}
	index := NewIndex(words)
	for key, want := range map[string]word{"a": "", "b": "b", "c": "", "d": "d", "f": "f", "g": ""} {
		if got := index.Find(key); got != want {
			t.Errorf("%q found %q, want %q", key, got, want)
		}
	}
	if !slices.Equal(words, []word{"d", "b", "f"}) {
		t.Errorf("the argument has become %q", words)
	}
}
