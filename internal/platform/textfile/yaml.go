package textfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

var yamlLine = regexp.MustCompile(`(?s)^yaml: line (\d+): (.*)`)

// ParseYAML returns the top node of each document that is not empty. There is at least one.
// With its aliases followed, the file is within the limits of a request's body.
func ParseYAML(path string, data []byte) (tops []*yaml.Node, err error) {
	text, err := Decode(path, data)
	if err == nil {
		err = checkSeparators(path, text)
	}
	if err != nil {
		return nil, err
	}
	size := expansion{path: path}
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF) && len(tops) == 0:
			return nil, fmt.Errorf("%s: the file is empty", path)
		case errors.Is(err, io.EOF):
			return tops, nil
		case err != nil:
			return nil, errors.Join(syntaxError(path, err), likelyCause(path, text))
		case len(document.Content) > 0 && document.Content[0].ShortTag() != "!!null":
			if err := size.add(document.Content[0], 0); err != nil {
				return nil, err
			}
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
	number := 0
	for line := range strings.Lines(text) {
		number++
		for _, mistake := range commonMistakes {
			if mistake.pattern.MatchString(line) {
				return fmt.Errorf("%s:%d: %s", path, number, mistake.advice)
			}
		}
	}
	return nil
}

// syntaxError rewords an error of the YAML library.
func syntaxError(path string, err error) error {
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
	err = c.convert(tops[0])
	return c.out, err
}

type converter struct {
	path string
	out  []byte
}

func (c *converter) convert(node *yaml.Node) error {
	switch node.Kind {
	case yaml.AliasNode:
		return c.convert(node.Alias)
	case yaml.MappingNode:
		return c.mapping(node)
	case yaml.SequenceNode:
		return c.enclose('[', ']', len(node.Content), func(i int) error { return c.convert(node.Content[i]) })
	default:
		c.scalar(node)
		return nil
	}
}

func (c *converter) mapping(node *yaml.Node) error {
	members, err := Members(c.path, node)
	if err != nil {
		return err
	}
	slices.SortFunc(members, func(a, b Member) int { return strings.Compare(a.Key, b.Key) })
	return c.enclose('{', '}', len(members), func(i int) error {
		c.text(members[i].Key)
		c.out = append(c.out, ':')
		return c.convert(members[i].Value)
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
