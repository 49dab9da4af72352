package parse

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/tailscale/hujson"

	"github.com/ballast-lb/ballast/internal/request/limit"
)

// document collects the faults and warnings of a body, so that one answer can list them all.
type document struct {
	text     []byte
	faults   []fault
	warnings []string
}

// err returns the first fault.
func (d *document) err() error {
	if len(d.faults) == 0 {
		return nil
	}
	return errors.New(d.faults[0].String())
}

// fault is an invalid field. The field and the problem together form a sentence.
type fault struct {
	field, problem string
	// digested is the problem as the first release worded it, which stored digests hold.
	digested string
}

// waived reports whether only the first release finds the field invalid.
func (f fault) waived() bool { return f.problem == "" }

func unwaived(faults []fault) []fault { return slices.DeleteFunc(slices.Clone(faults), fault.waived) }

func (f fault) String() string { return f.field + " " + f.problem }

// value is a place in a document. Parsed it as the wrong type records a fault and gives zero.
type value struct {
	doc  *document
	path string
	// Value is nil for a field that is not there.
	*hujson.Value
}

func (v value) kind() hujson.Kind {
	if v.Value == nil {
		return 'n'
	}
	return v.Value.Value.Kind()
}

// absent is also true of null.
func (v value) absent() bool { return v.kind() == 'n' }

func (v value) errorAt(problem string) error { return errorAt(v.doc.text, v.StartOffset, problem) }

func (v value) refuse(problem string) {
	v.doc.faults = append(v.doc.faults, fault{field: v.path, problem: problem, digested: problem})
}

func (v value) warn(problem string) { v.doc.warnings = append(v.doc.warnings, v.path+" "+problem) }

func (v value) wrongType(want string) { v.refuse("is " + v.describe() + ", and must be " + want) }

func (v value) describe() string {
	switch v.kind() {
	case '{':
		return "an object"
	case '[':
		return "a list"
	case '"':
		return "the text " + quote(v.literal())
	case '0':
		return "a number"
	default:
		return v.literal()
	}
}

func (v value) literal() string {
	literal, _ := v.Value.Value.(hujson.Literal)
	if literal.Kind() == '"' && !bytes.ContainsRune(literal, '\\') {
		return string(literal[1 : len(literal)-1])
	}
	return literal.String()
}

// text takes a number as its digits, as Baragon does.
func (v value) text() string {
	switch v.kind() {
	case 'n':
		return ""
	case '"', '0':
		return v.literal()
	default:
		v.wrongType("text")
		return ""
	}
}

// label is text that is short and has one line.
func (v value) label() string {
	text := v.text()
	if len(text) > limit.IDBytes {
		v.refuse(fmt.Sprintf("is %d bytes long, and the limit is %d", len(text), limit.IDBytes))
	} else if strings.ContainsFunc(text, unicode.IsControl) {
		v.refuse("is " + quote(text) + ", and must have no control character")
	}
	return text
}

// id is empty unless the value is a usable id.
func (v value) id() string {
	if kind := v.kind(); kind != '"' && kind != '0' && kind != 'n' {
		return v.text()
	}
	if err := CheckID(v.text()); err != nil {
		v.refuse(err.Error())
		return ""
	}
	return v.text()
}

// flag also takes true and false in quotes, and 1 and 0, as Baragon does.
func (v value) flag() bool {
	if v.absent() {
		return false
	}
	on, err := strconv.ParseBool(v.literal())
	if err != nil {
		v.wrongType("true or false")
	}
	return on
}

// list reads each item. It never returns nil, since Baragon's clients expect a list.
func list[T comparable](v value, read func(value) T) []T {
	items := []T{}
	if v.absent() {
		return items
	}
	array, ok := v.Value.Value.(*hujson.Array)
	if !ok {
		v.wrongType("a list")
		return items
	}
	// Stop after this many faults, to limit memory.
	const enough = 100
	for i, found := 0, 0; i < len(array.Elements) && found < enough; i++ {
		before := len(v.doc.faults)
		items = append(items, read(value{v.doc, v.path + "[" + strconv.Itoa(i) + "]", &array.Elements[i]}))
		found += len(unwaived(v.doc.faults[before:]))
	}
	return items
}
