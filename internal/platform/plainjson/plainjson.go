// Package plainjson encodes JSON without escaping <, > and &, which users' paths and snippets contain.
package plainjson

import (
	"bytes"
	"encoding/json"
)

// Encode returns the value and a newline. The value must be one that cannot fail to encode, such as one read from JSON.
func Encode[Value any](value Value, indent string) []byte {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	_ = encoder.Encode(value)
	return text.Bytes()
}
