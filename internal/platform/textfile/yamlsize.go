package textfile

import (
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/ballast-lb/ballast/internal/request/limit"
)

// checkSeparators bounds a text's values before it is parsed, since the parser needs hundreds of bytes for each and
// cannot be stopped. Every entry of a list or a mapping comes with a separator. Those inside a text count too.
func checkSeparators(path, text string) error {
	separators, line := 0, 1
	for i := range len(text) {
		switch text[i] {
		case '\n':
			line++
		case ',', '[', '{':
			separators++
		case '-', ':', '?':
			// YAML also has line breaks outside ASCII.
			if i+1 == len(text) || strings.IndexByte(" \t\n\xC2\xE2", text[i+1]) >= 0 {
				separators++
			}
		}
		if separators > limit.Values {
			return tooManyValues(path, line)
		}
	}
	return nil
}

func tooManyValues(path string, line int) error {
	return fmt.Errorf("%s:%d: the file has more than %d values", path, line, limit.Values)
}

// expansion measures a file with its aliases followed, because anchors can repeat a value without end.
type expansion struct {
	path          string
	values, bytes int
}

func (e *expansion) add(node *yaml.Node, depth int) error {
	node = dealias(node)
	e.values, e.bytes = e.values+1, e.bytes+len(node.Value)
	switch {
	case depth > limit.Nesting:
		return fmt.Errorf("%s:%d: nested more than %d levels deep", e.path, node.Line, limit.Nesting)
	case e.bytes > limit.BodyBytes:
		return fmt.Errorf("%s:%d: the file's values come to over %d MiB", e.path, node.Line, limit.BodyBytes>>20)
	case e.values > limit.Values:
		return tooManyValues(e.path, node.Line)
	}
	if node.Kind == yaml.MappingNode {
		// A key does not count as a value.
		e.values -= len(node.Content) / 2
	}
	for _, child := range node.Content {
		if err := e.add(child, depth+1); err != nil {
			return err
		}
	}
	return nil
}
