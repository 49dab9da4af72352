package baragon

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"go.yaml.in/yaml/v3"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/platform/textfile"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// entry is a value in the file.
type entry struct {
	// key is the value's own name, and path its name from the top of the file.
	key, path string
	// line is that of the key.
	line int
	node *yaml.Node
}

// keys says how to read each key that has an effect.
type keys map[string]func(entry)

// reader collects what is wrong with a file, so that one run reports all of it.
type reader struct {
	path     string
	errs     []error
	warnings []string
}

func (r *reader) fail(e entry, problem string) {
	r.errs = append(r.errs, fmt.Errorf("%s:%d: %s %s", r.path, cmp.Or(e.line, e.node.Line), cmp.Or(e.path, "the file"), problem))
}

// is reports whether the entry has the kind, and records an error if not. A null gives false with no error.
func (r *reader) is(e entry, kind yaml.Kind, description string) bool {
	if e.node.ShortTag() == "!!null" {
		return false
	}
	if e.node.Kind != kind {
		r.fail(e, "must be "+description)
	}
	return e.node.Kind == kind
}

func dealias(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

// entries returns a mapping's values in the file's order.
func (r *reader) entries(parent entry) []entry {
	if !r.is(parent, yaml.MappingNode, "a mapping of keys to values") {
		return nil
	}
	members, err := textfile.Members(r.path, parent.node)
	if err != nil {
		r.errs = append(r.errs, err)
		return nil
	}
	entries := lists.Map(members, func(m textfile.Member) entry {
		return entry{m.Key, strings.TrimPrefix(parent.path+"."+m.Key, "."), m.Line, m.Value}
	})
	slices.SortFunc(entries, func(a, b entry) int { return cmp.Or(a.line-b.line, cmp.Compare(a.key, b.key)) })
	return entries
}

func (r *reader) mapping(parent entry, known keys) {
	for _, e := range r.entries(parent) {
		if read, ok := known[e.key]; ok {
			read(e)
		} else {
			r.warnings = append(r.warnings, fmt.Sprintf("%s:%d: %s has no effect in Ballast", r.path, e.line, e.path))
		}
	}
}

func (r *reader) each(read func(entry)) func(entry) {
	return func(e entry) {
		if r.is(e, yaml.SequenceNode, "a list") {
			for i, node := range e.node.Content {
				read(entry{path: fmt.Sprintf("%s[%d]", e.path, i), line: node.Line, node: dealias(node)})
			}
		}
	}
}

func (r *reader) text(into *string) func(entry) {
	return func(e entry) {
		if r.is(e, yaml.ScalarNode, "text") {
			*into = e.node.Value
		}
	}
}

func (r *reader) texts(into *[]string) func(entry) {
	return r.each(func(e entry) {
		if r.is(e, yaml.ScalarNode, "text") {
			*into = append(*into, e.node.Value)
		}
	})
}

func (r *reader) textMap(into *map[string]string) func(entry) {
	return func(parent entry) {
		*into = map[string]string{}
		for _, e := range r.entries(parent) {
			if r.is(e, yaml.ScalarNode, "text") {
				(*into)[e.key] = e.node.Value
			}
		}
	}
}

func (r *reader) flag(into *bool) func(entry) {
	return func(e entry) {
		if !r.is(e, yaml.ScalarNode, "true or false") {
			return
		}
		switch strings.ToLower(e.node.Value) {
		case "true", "yes", "on":
			*into = true
		case "false", "no", "off":
			*into = false
		default:
			r.fail(e, fmt.Sprintf("must be true or false, and is %q", e.node.Value))
		}
	}
}

func (r *reader) millis(into *time.Duration) func(entry) {
	return func(e entry) {
		if !r.is(e, yaml.ScalarNode, "a number") {
			return
		}
		n, err := strconv.ParseInt(strings.ReplaceAll(e.node.Value, "_", ""), 10, 32)
		if err != nil || n <= 0 {
			r.fail(e, fmt.Sprintf("must be a whole number of milliseconds above 0, and is %q", e.node.Value))
		}
		*into = time.Duration(n) * time.Millisecond
	}
}

func (r *reader) dateFormat(into *string) func(entry) {
	return func(e entry) {
		r.text(into)(e)
		if err := template.CheckDateFormat(*into); err != nil {
			r.fail(e, "cannot be used: "+err.Error())
		}
	}
}

func (r *reader) command(into *[]string) func(entry) {
	return func(e entry) {
		if !r.is(e, yaml.ScalarNode, "text") {
			return
		}
		var err error
		if *into, err = splitCommand(e.node.Value); err != nil {
			r.fail(e, err.Error())
		}
	}
}

// splitCommand splits at white space outside quotes. No other character is special.
func splitCommand(line string) ([]string, error) {
	var (
		argv   []string
		word   strings.Builder
		inWord bool
		quote  rune
	)
	for _, c := range line + " " {
		switch {
		case quote != 0 && c == quote:
			quote = 0
		case quote != 0:
			word.WriteRune(c)
		case c == '"' || c == '\'':
			quote, inWord = c, true
		case !unicode.IsSpace(c):
			word.WriteRune(c)
			inWord = true
		case inWord:
			argv, inWord = append(argv, word.String()), false
			word.Reset()
		}
	}
	if quote != 0 {
		return nil, errors.New("has a quote that is not closed")
	}
	return argv, nil
}
