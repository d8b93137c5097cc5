package jsontree

import (
	"cmp"
	"reflect"
	"slices"
	"strings"
	"sync"
)

// A field is a field of a struct as encoding/json sees it.
type field struct {
	name   string
	index  []int
	tagged bool
	quoted bool // It has the option "string".
}

var fieldCache sync.Map // From reflect.Type to []field.

// fieldNamed returns the field of a struct that stands for a member, or the zero Value.
// With anyCase, it matches as json.Unmarshal does.
func fieldNamed(v reflect.Value, name string, anyCase bool) (_ reflect.Value, quoted bool) {
	cached, ok := fieldCache.Load(v.Type())
	if !ok {
		cached, _ = fieldCache.LoadOrStore(v.Type(), rankedFields(v.Type()))
	}
	fields := cached.([]field)
	i := slices.IndexFunc(fields, func(f field) bool { return f.name == name })
	if i < 0 && anyCase {
		i = slices.IndexFunc(fields, func(f field) bool { return strings.EqualFold(f.name, name) })
	}
	if i < 0 {
		return reflect.Value{}, false
	}
	found, _ := v.FieldByIndexErr(fields[i].index) // Behind a nil pointer, there is no field.
	return found, fields[i].quoted
}

// rankedFields lists a struct's fields so that the first with each name is the one that hides the others.
func rankedFields(t reflect.Type) []field {
	fields := collectFields(t, nil, nil)
	rank := func(f field) int {
		if f.tagged {
			return 2 * len(f.index)
		}
		return 2*len(f.index) + 1
	}
	slices.SortStableFunc(fields, func(a, b field) int { return rank(a) - rank(b) })
	return fields
}

func collectFields(t reflect.Type, prefix []int, outer []reflect.Type) (fields []field) {
	if slices.Contains(outer, t) {
		return nil
	}
	for f := range t.Fields() {
		tag := f.Tag.Get("json")
		options := strings.Split(tag, ",")
		name, index, inner := options[0], slices.Concat(prefix, f.Index), f.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		switch {
		case tag == "-":
		case f.Anonymous && name == "" && inner.Kind() == reflect.Struct:
			fields = append(fields, collectFields(inner, index, append(outer, t))...)
		case f.IsExported():
			quoted := slices.Contains(options[1:], "string")
			fields = append(fields, field{cmp.Or(name, f.Name), index, name != "", quoted})
		}
	}
	return fields
}
