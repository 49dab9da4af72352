package template

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// A value is anything that a template can name. It prints as it would in Java.
type value interface{ fmt.Stringer }

type (
	// null is also what a missing name gives.
	null struct{}
	// text may come from a request, so it is inspected before it is printed.
	text string
	// trusted is text that is meant as configuration.
	trusted string
	// optional is Guava's Optional of a string. Empty means absent.
	optional string
	// number keeps the digits that it was written with.
	number  string
	boolean bool
	list    []value
	object  map[string]value
	// upstream is an object that prints as its address.
	upstream struct{ object }
)

func (null) String() string       { return "" }
func (t text) String() string     { return string(t) }
func (t trusted) String() string  { return string(t) }
func (o optional) String() string { return string(o) }
func (n number) String() string   { return string(n) }
func (b boolean) String() string  { return strconv.FormatBool(bool(b)) }
func (u upstream) String() string { return u.object["upstream"].String() }

func (l list) String() string {
	items := make([]string, len(l))
	for i, item := range l {
		items[i] = item.String()
	}
	return "[" + strings.Join(items, ", ") + "]"
}

func (o object) String() string {
	pairs := make([]string, 0, len(o))
	for _, key := range o.keys() {
		pairs = append(pairs, key+"="+o[key].String())
	}
	return "{" + strings.Join(pairs, ", ") + "}"
}

func (o object) keys() []string { return slices.Sorted(maps.Keys(o)) }

func integer(n int) number { return number(strconv.Itoa(n)) }

// isTrue follows Handlebars.java 1.3, where zero and an empty object are true.
func isTrue(v value) bool {
	switch v := v.(type) {
	case boolean:
		return bool(v)
	case list:
		return len(v) > 0
	case object:
		return true
	default:
		return v.String() != ""
	}
}

// field returns a member of v, or nil if it has none of that name.
func field(v value, name string) value {
	switch v := v.(type) {
	case object:
		return v[name]
	case upstream:
		return v.object[name]
	case optional:
		if name == "present" {
			return boolean(v != "")
		}
	case list:
		if i, err := strconv.Atoi(name); err == nil && i >= 0 && i < len(v) {
			return v[i]
		}
		switch name {
		case "empty":
			return boolean(len(v) == 0)
		case "length", "size":
			return integer(len(v))
		}
	}
	return nil
}

func texts(items []string) list {
	result := make(list, len(items))
	for i, item := range items {
		result[i] = text(item)
	}
	return result
}

// fromJSON converts free-form JSON. Its strings become values of type S.
func fromJSON[S interface {
	text | trusted
	value
}](data any) value {
	switch data := data.(type) {
	case nil:
		return null{}
	case bool:
		return boolean(data)
	case json.Number:
		return number(data)
	case float64:
		return number(strconv.FormatFloat(data, 'f', -1, 64))
	case int:
		return integer(data)
	case []string:
		result := make(list, len(data))
		for i, item := range data {
			result[i] = S(item)
		}
		return result
	case []any:
		result := make(list, len(data))
		for i, item := range data {
			result[i] = fromJSON[S](item)
		}
		return result
	case map[string]any:
		result := make(object, len(data))
		for key, item := range data {
			result[key] = fromJSON[S](item)
		}
		return result
	default:
		return S(fmt.Sprint(data))
	}
}
