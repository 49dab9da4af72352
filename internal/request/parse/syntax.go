package parse

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/tailscale/hujson"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/ballast-lb/ballast/internal/request/limit"
)

// parseJSON reads JSON, which may have comments and trailing commas.
func parseJSON(body []byte, maxValues int) (value, error) {
	text, err := toUTF8(body)
	if err != nil {
		return value{}, err
	}
	if len(bytes.TrimSpace(text)) == 0 {
		return value{}, errorAt(text, 0, "the body is empty, where JSON should be")
	}
	if err := checkComplexity(text, maxValues); err != nil {
		return value{}, err
	}
	// A comment on the last line needs a line end.
	parsed, err := hujson.Parse(append(slices.Clip(text), '\n'))
	if err != nil {
		return value{}, syntaxError(err, text)
	}
	return value{doc: &document{text: text}, Value: &parsed}, nil
}

func parseObject(body []byte, maxValues int) (*object, error) {
	top, err := parseJSON(body, maxValues)
	if err != nil {
		return nil, err
	}
	if top.kind() != '{' {
		return nil, top.errorAt("the body is " + top.describe() + ", where a JSON object should be")
	}
	return top.object(), nil
}

func syntaxError(err error, text []byte) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return errorAt(text, len(text), "the body ends before its JSON does")
	}
	const longest = 200
	message := strings.TrimPrefix(err.Error(), "hujson: ")
	return errors.New(strings.ToValidUTF8(message[:min(len(message), longest)], ""))
}

// toUTF8 decodes UTF-8, UTF-16 and UTF-32, which can be detected. It does not guess a code page.
func toUTF8(body []byte) ([]byte, error) {
	if wide := wideEncoding(body); wide != nil {
		var err error
		if body, err = wide.NewDecoder().Bytes(body); err != nil {
			return nil, fmt.Errorf("the body is not valid %s: %w", wide, err)
		}
	}
	body = bytes.TrimLeft(body, "\uFEFF")
	for offset := 0; offset < len(body); {
		r, size := utf8.DecodeRune(body[offset:])
		if r == utf8.RuneError && size == 1 {
			return nil, errorAt(body, offset, fmt.Sprintf("byte 0x%02X is not UTF-8; save the request as UTF-8", body[offset]))
		}
		offset += size
	}
	return body, nil
}

// wideEncoding detects UTF-16 or UTF-32 by a byte-order mark, or by zero bytes, because JSON starts with ASCII.
func wideEncoding(body []byte) encoding.Encoding {
	if len(body) < 4 {
		return nil
	}
	switch start := string(body[:4]); {
	case start[:2] == "\x00\x00":
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case start[2:] == "\x00\x00":
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case start[:2] == "\xFE\xFF" || start[0] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case start[:2] == "\xFF\xFE" || start[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	default:
		return nil
	}
}

// checkComplexity limits depth and size first, because the parser recurses and needs 100 bytes for each value.
func checkComplexity(text []byte, maxValues int) error {
	depth, values := 0, 0
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '{', '[':
			depth, values = depth+1, values+1
			if depth > limit.Nesting {
				return errorAt(text, i, fmt.Sprintf("nested more than %d levels deep", limit.Nesting))
			}
		case ',':
			values++
			if values > maxValues {
				return errorAt(text, i, fmt.Sprintf("the body has more than %d values", maxValues))
			}
		case '}', ']':
			depth--
		case '"':
			for i++; i < len(text) && text[i] != '"'; i++ {
				if text[i] == '\\' {
					i++
				}
			}
		case '/':
			i += commentLength(text[i:]) - 1
		}
	}
	return nil
}

// commentLength measures the comment at the start of text, which is at least the slash.
func commentLength(text []byte) int {
	end := "\n"
	if bytes.HasPrefix(text, []byte("/*")) {
		end = "*/"
	} else if !bytes.HasPrefix(text, []byte("//")) {
		return 1
	}
	inside, _, _ := bytes.Cut(text[2:], []byte(end))
	return 2 + len(inside) + len(end)
}

// PositionError is a problem at a line and a column of a body.
type PositionError struct {
	line, column int
	Problem      string
}

func (e PositionError) Error() string {
	return fmt.Sprintf("line %d, column %d: %s", e.line, e.column, e.Problem)
}

func errorAt(text []byte, offset int, problem string) error {
	before := text[:offset]
	return PositionError{1 + bytes.Count(before, []byte("\n")), len(before) - bytes.LastIndexByte(before, '\n'), problem}
}
