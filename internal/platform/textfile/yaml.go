package textfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/ballast-lb/ballast/internal/request/limit"
)

var yamlLine = regexp.MustCompile(`(?s)^yaml: (?:unmarshal errors:\s+)?line (\d+): (.*)`)

// ParseYAML returns the top node of each document that is not empty. There is at least one.
func ParseYAML(path string, data []byte) (tops []*yaml.Node, err error) {
	text, err := Decode(path, data)
	if err != nil {
		return nil, err
	}
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF) && len(tops) == 0:
			return nil, fmt.Errorf("%s: the file is empty", path)
		case errors.Is(err, io.EOF):
			return tops, nil
		case err != nil:
			return nil, errors.Join(YAMLError(path, err), likelyCause(path, text))
		case len(document.Content) > 0 && document.Content[0].ShortTag() != "!!null":
			tops = append(tops, document.Content[0])
		}
	}
}

// commonMistakes come from editors and web pages. The YAML parser's errors do not explain them.
var commonMistakes = []struct {
	pattern *regexp.Regexp
	advice  string
}{
	{regexp.MustCompile(`^\t`), "the line is indented with a tab: use spaces"},
	{regexp.MustCompile(`^[ -]*(\w+:)?\x{a0}`), "the line has a no-break space: use a plain one"},
	{regexp.MustCompile("^```"), "the line is a Markdown fence: remove it"},
}

func likelyCause(path, text string) error {
	for i, line := range strings.Split(text, "\n") {
		for _, mistake := range commonMistakes {
			if mistake.pattern.MatchString(line) {
				return fmt.Errorf("%s:%d: %s", path, i+1, mistake.advice)
			}
		}
	}
	return nil
}

// YAMLError rewords an error of the YAML library.
func YAMLError(path string, err error) error {
	if match := yamlLine.FindStringSubmatch(err.Error()); match != nil {
		return fmt.Errorf("%s:%s: not valid YAML: %s", path, match[1], match[2])
	}
	return fmt.Errorf("%s: not valid YAML: %s", path, strings.TrimPrefix(err.Error(), "yaml: "))
}

// YAMLToJSON turns a file of one mapping into JSON. A number keeps its digits, and
// one that is not valid in JSON, such as 007 or 0x1F, becomes a string.
func YAMLToJSON(path string, data []byte) ([]byte, error) {
	tops, err := ParseYAML(path, data)
	switch {
	case err != nil:
		return nil, err
	case len(tops) > 1:
		return nil, fmt.Errorf("%s:%d: a second document starts here; put each in a file of its own", path, tops[1].Line)
	case tops[0].Kind != yaml.MappingNode:
		return nil, fmt.Errorf("%s:%d: the file must be a JSON object, or a YAML mapping of keys to values", path, tops[0].Line)
	}
	c := converter{path: path}
	err = c.convert(tops[0], 0)
	return c.out, err
}

type converter struct {
	path string
	out  []byte
}

// convert has limits of its own, since anchors can repeat a value without end.
func (c *converter) convert(node *yaml.Node, depth int) error {
	switch {
	case depth > limit.Nesting:
		return fmt.Errorf("%s:%d: nested more than %d levels deep", c.path, node.Line, limit.Nesting)
	case len(c.out) > limit.BodyBytes:
		return fmt.Errorf("%s:%d: the file comes to over %d MiB as JSON", c.path, node.Line, limit.BodyBytes>>20)
	}
	switch node.Kind {
	case yaml.AliasNode:
		return c.convert(node.Alias, depth)
	case yaml.MappingNode:
		return c.mapping(node, depth+1)
	case yaml.SequenceNode:
		return c.enclose('[', ']', len(node.Content), func(i int) error { return c.convert(node.Content[i], depth+1) })
	default:
		c.scalar(node)
		return nil
	}
}

func (c *converter) mapping(node *yaml.Node, depth int) error {
	// The library merges each "<<", and refuses a repeated key.
	var members map[string]yaml.Node
	if err := node.Decode(&members); err != nil {
		return YAMLError(c.path, err)
	}
	keys := slices.Sorted(maps.Keys(members))
	return c.enclose('{', '}', len(keys), func(i int) error {
		c.text(keys[i])
		c.out = append(c.out, ':')
		return c.convert(new(members[keys[i]]), depth)
	})
}

func (c *converter) enclose(opening, closing byte, count int, item func(int) error) error {
	c.out = append(c.out, opening)
	for i := range count {
		if i > 0 {
			c.out = append(c.out, ',')
		}
		if err := item(i); err != nil {
			return err
		}
	}
	c.out = append(c.out, closing)
	return nil
}

func (c *converter) scalar(node *yaml.Node) {
	switch tag, lower := node.ShortTag(), strings.ToLower(node.Value); {
	case tag == "!!null":
		c.out = append(c.out, "null"...)
	case tag == "!!bool" && (lower == "true" || lower == "false"):
		c.out = append(c.out, lower...)
	case (tag == "!!int" || tag == "!!float") && json.Unmarshal([]byte(node.Value), new(json.Number)) == nil:
		c.out = append(c.out, node.Value...)
	default:
		c.text(node.Value)
	}
}

func (c *converter) text(text string) {
	quoted, _ := json.Marshal(text) // Any string encodes.
	c.out = append(c.out, quoted...)
}
