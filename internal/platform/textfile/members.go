package textfile

import (
	"fmt"
	"slices"

	"go.yaml.in/yaml/v3"
)

// Member is one key of a mapping, and its value, which is never an alias.
type Member struct {
	Key string
	// Line is that of the key.
	Line  int
	Value *yaml.Node
}

// Members returns the members of a mapping from [ParseYAML], followed by those that "<<" merges in. It
// refuses a repeated key. The library's Decode does both too, but compares every key with every other.
func Members(path string, mapping *yaml.Node) (members []Member, err error) {
	lines := map[string]int{}
	var merged []*yaml.Node
	for pair := range slices.Chunk(mapping.Content, 2) {
		key, line, value := dealias(pair[0]), pair[0].Line, dealias(pair[1])
		switch first, repeated := lines[key.Value]; {
		case key.Kind != yaml.ScalarNode:
			return nil, fmt.Errorf("%s:%d: a key must be text, and not a list or a mapping", path, line)
		case repeated:
			return nil, fmt.Errorf("%s:%d: not valid YAML: mapping key %.100q already defined at line %d", path, line, key.Value, first)
		case key.ShortTag() != "!!merge":
			members = append(members, Member{key.Value, line, value})
		case value.Kind == yaml.SequenceNode:
			merged = value.Content
		default:
			merged = []*yaml.Node{value}
		}
		lines[key.Value] = line
	}
	for _, source := range merged {
		if dealias(source).Kind != yaml.MappingNode {
			return nil, fmt.Errorf("%s:%d: not valid YAML: << takes a mapping, or a list of them", path, lines["<<"])
		}
		inherited, err := Members(path, dealias(source))
		if err != nil {
			return nil, err
		}
		for _, member := range inherited {
			if _, taken := lines[member.Key]; !taken {
				members, lines[member.Key] = append(members, member), member.Line
			}
		}
	}
	return members, nil
}

func dealias(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}
