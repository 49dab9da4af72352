// Package limit holds the size limits for input.
package limit

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The limits that users can reach. Each is stated in docs/requests.md.
const (
	IDBytes        = 512
	GroupNameBytes = 128
	BodyBytes      = 4 << 20
	Nesting        = 64
	Upstreams      = 10_000
	// Values bounds the memory that it takes to read a body of many small ones.
	Values = 250_000
	// PathBytes is the longest path that nginx can match: a longer location also matches other paths.
	PathBytes  = 255
	Unfinished = 100_000
	// Routes keeps a replaceServiceId request, which changes three sets of locks, within the
	// 1,000 messages of one atomic batch.
	Routes         = 300
	ImportBytes    = 256 << 20
	ImportServices = 200_000
	// ImportValues bounds a file to import that is not strict JSON, which takes more memory to read.
	ImportValues = 2_000_000
	// PayloadBytes is the max_payload that holds the largest request and the largest service, with room to spare.
	PayloadBytes = 16 << 20
)

// CheckGroupName returns an error unless name is a valid group name. The error follows a field's name in a message.
func CheckGroupName(name string) error {
	if name == "" || len(name) > GroupNameBytes || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return fmt.Errorf("must be one line of 1 to %d bytes", GroupNameBytes)
	}
	return nil
}
