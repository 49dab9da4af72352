package textfile

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"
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
