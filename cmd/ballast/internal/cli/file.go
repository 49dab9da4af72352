package cli

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/platform/textfile"
	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// ReadRequest reads a request in JSON or YAML, from a file or, for "-", from standard
// input. It prints what was ignored. A request with no id of its own gets the default.
func ReadRequest(cmd *cobra.Command, name, defaultID string) (request lbr.Request, err error) {
	var data []byte
	if name == "-" {
		name = "standard input"
		data, err = readUntilDone(cmd.Context(), cmd.InOrStdin())
	} else {
		data, err = os.ReadFile(name)
	}
	converted := err == nil && isYAML(name, data)
	if converted {
		data, err = textfile.YAMLToJSON(name, data)
	}
	if err != nil {
		return request, err
	}
	parsed, err := parse.RequestWithDefaultID(data, defaultID)
	if located, ok := errors.AsType[parse.PositionError](err); ok && converted {
		// The position is in the converted JSON, and not in the user's YAML.
		return request, fmt.Errorf("%s: %s", name, located.Problem)
	} else if err != nil {
		return request, fmt.Errorf("%s: %w", name, err)
	}
	for _, warning := range parsed.Warnings {
		newScreen(cmd.ErrOrStderr()).warn(name + ": " + warning)
	}
	if parsed.Refusal != nil {
		return request, fmt.Errorf("%s: %s", name, parsed.Refusal.Reason)
	}
	return parsed.Request, nil
}

// isYAML decides by the file's name, or else by the first character, in any encoding.
func isYAML(name string, data []byte) bool {
	switch strings.ToLower(filepath.Ext(name)) {
	case ".yaml", ".yml":
		return true
	case ".json":
		return false
	}
	const blanksAndMarks = " \t\r\n\x00\xEF\xBB\xBF\xFE\xFF"
	for _, first := range data {
		if strings.IndexByte(blanksAndMarks, first) < 0 {
			return first != '{' && first != '[' && first != '/'
		}
	}
	return false
}
