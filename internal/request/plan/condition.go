package plan

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"regexp"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Condition is what a service's definition must be for a request to apply: one of
// the constants, or what [Tag] gave. The empty one always holds.
type Condition string

// The conditions other than a tag.
const (
	Exists Condition = "any"
	Absent Condition = "none"
)

// ConditionParameter carries a condition to the API, and TagHeader a tag from it.
const (
	ConditionParameter = "ifDefinition"
	TagHeader          = "Ballast-Definition"
)

var conditionForm = regexp.MustCompile(`^(any|none|[0-9a-f]{32})$`)

// ParseCondition reads a condition that is not empty.
func ParseCondition(text string) (Condition, error) {
	if !conditionForm.MatchString(text) {
		return "", fmt.Errorf("%s is %.40q, and must be any, none, or the %s header of GET /state/{serviceId}", ConditionParameter, text, TagHeader)
	}
	return Condition(text), nil
}

// Tag returns the condition that only this definition meets.
func Tag(definition lbr.Service) Condition {
	encoded, _ := json.Marshal(definition) // What was read from JSON always encodes.
	sum := sha256.Sum256(encoded)
	return Condition(hex.EncodeToString(sum[:16]))
}

// Violation says how a service, whose definition is nil if it does not exist, fails the condition. It returns "" if it does not.
func (c Condition) Violation(definition *lbr.Service) string {
	switch {
	case c == "", c == Absent && definition == nil:
		return ""
	case definition == nil:
		return "not found"
	case c == Absent:
		return "has been created since it was looked for"
	case c != Exists && c != Tag(*definition):
		return "has changed since it was read"
	default:
		return ""
	}
}
