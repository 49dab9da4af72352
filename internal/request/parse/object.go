package parse

import (
	"slices"
	"strings"

	"github.com/tailscale/hujson"
)

// object gives access to fields by name, and records which were read.
type object struct {
	value
	members []member
}

type member struct {
	name, key string
	value     *hujson.Value
	taken     bool
}

// object is empty for a value that is absent or of another type.
func (v value) object() *object {
	o := &object{value: v}
	if v.absent() {
		return o
	}
	parsed, ok := v.Value.Value.(*hujson.Object)
	if !ok {
		v.wrongType("an object")
		return o
	}
	for i := range parsed.Members {
		name := value{Value: &parsed.Members[i].Name}.literal()
		o.members = append(o.members, member{name: name, key: normalizeName(name), value: &parsed.Members[i].Value})
	}
	return o
}

// normalizeName drops the separators from a name, which is then matched in any case. A
// list of removals must not be ignored because it is spelled remove_upstreams.
func normalizeName(name string) string {
	return strings.Map(func(r rune) rune {
		if r == '_' || r == '-' || r == ' ' {
			return -1
		}
		return r
	}, name)
}

func (o *object) has(name string) bool { return !o.field(name).absent() }

func (o *object) field(name string) value {
	found, key := o.child(name, nil), normalizeName(name)
	for i := range o.members {
		m := &o.members[i]
		if !strings.EqualFold(m.key, key) {
			continue
		}
		if found.Value != nil && !m.taken {
			found.refuse("is given more than once")
		}
		found.Value, m.taken = m.value, true
	}
	return found
}

// skip marks fields as read, whatever they hold and however often they are given.
func (o *object) skip(names ...string) {
	for i := range o.members {
		m := &o.members[i]
		m.taken = m.taken || slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(m.key, normalizeName(name)) })
	}
}

func (o *object) child(name string, v *hujson.Value) value {
	if o.path != "" {
		name = o.path + "." + name
	}
	return value{o.doc, name, v}
}

// unknown returns the fields that were never read.
func (o *object) unknown() []value {
	var found []value
	for _, m := range o.members {
		if !m.taken {
			found = append(found, o.child(quote(m.name), m.value))
		}
	}
	return found
}

func (o *object) warnOfUnknown() {
	for _, field := range o.unknown() {
		field.warn("is not a field, and was ignored")
	}
}
