package jsontree

import (
	"cmp"
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Of returns the tree of a Go value. It is what [json.Marshal] would write, except that bytes stay bytes, floats stay
// floats, and invalid UTF-8 and data that it would leave out are errors. The tree shares the value's bytes.
func Of(value any) (any, error) { return of(reflect.ValueOf(value), 0) }

func of(v reflect.Value, depth int) (any, error) {
	for hops := 0; v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface; hops++ {
		if hops > MaxDepth {
			return nil, errTooDeep
		}
		v = v.Elem()
	}
	if !v.IsValid() {
		return nil, nil
	}
	value := v.Interface()
	if v.CanAddr() {
		value = v.Addr().Interface() // It also has the methods of the pointer.
	}
	if tree, marshals, err := ofMarshaler(value, depth); marshals {
		if err == nil && v.Kind() == reflect.Struct {
			err = checkPromoted(addressable(v), tree, depth)
		}
		return tree, err
	}
	switch v.Kind() {
	case reflect.String:
		return v.String(), checkText(v.String())
	case reflect.Bool:
		return v.Bool(), nil
	case reflect.Int, reflect.Int8, reflect.Int16, reflect.Int32, reflect.Int64:
		return json.Number(strconv.FormatInt(v.Int(), 10)), nil
	case reflect.Float32, reflect.Float64: // By way of text, so that float32(0.1) stays 0.1.
		return strconv.ParseFloat(strconv.FormatFloat(v.Float(), 'g', -1, v.Type().Bits()), 64)
	case reflect.Slice, reflect.Array:
		return ofList(v, depth)
	case reflect.Map:
		return ofMap(v, depth)
	case reflect.Struct:
		return ofStruct(v, value, depth)
	}
	return marshal(value, depth)
}

// ofMarshaler returns the tree of a value that chooses its own form.
func ofMarshaler(value any, depth int) (tree any, marshals bool, err error) {
	switch value := value.(type) {
	case json.Marshaler, json.Number, *json.Number:
		tree, err = marshal(value, depth)
		return tree, true, err
	case encoding.TextMarshaler:
		text, err := value.MarshalText()
		return string(text), true, cmp.Or(err, checkText(string(text)))
	}
	return nil, false, nil
}

// checkPromoted refuses a struct that is written as just one field that it embeds, such as a time, but has more data.
func checkPromoted(v reflect.Value, tree any, depth int) error {
	for embedded := range v.Type().Fields() {
		if !embedded.Anonymous {
			continue
		}
		inner := field{index: embedded.Index, typ: embedded.Type}.in(v)
		if inner.Kind() != reflect.Pointer && inner.Kind() != reflect.Interface {
			inner = inner.Addr()
		}
		if inner.IsNil() {
			continue
		}
		if own, marshals, _ := ofMarshaler(inner.Interface(), depth); !marshals || !reflect.DeepEqual(own, tree) {
			continue
		}
		l := layoutOf(v.Type())
		others := slices.DeleteFunc(slices.Concat(l.written, l.leftOut), func(f field) bool { return f.index[0] == embedded.Index[0] })
		if f, found := firstWithData(v, others); found {
			return fmt.Errorf("JSON leaves out the field %s of %v, because it writes only what the struct embeds; "+
				"give the embedded %v a field name", f.goName, v.Type(), embedded.Type)
		}
		_, err := of(inner, depth)
		return err
	}
	return nil
}

func firstWithData(v reflect.Value, fields []field) (field, bool) {
	for _, f := range fields {
		if found := f.in(v); found.IsValid() && !found.IsZero() {
			return f, true
		}
	}
	return field{}, false
}

func errLeftOut(t reflect.Type, f field) error {
	switch reflect.New(t).Interface().(type) {
	case json.Marshaler, encoding.TextMarshaler:
		return fmt.Errorf("JSON leaves out the field %s of %v, which marshals itself only through a pointer; use a *%[2]v", f.goName, t)
	}
	return fmt.Errorf(`JSON leaves out the field %s of %v; export it under a name of its own, marshal the type yourself, `+
		`or, if it may be lost, tag it warmside:"-"`, f.goName, t)
}

func marshal(value any, depth int) (any, error) {
	document, err := json.Marshal(value)
	if err != nil {
		return nil, err
	}
	return parseAt(document, depth)
}

func ofList(v reflect.Value, depth int) (_ any, err error) {
	switch {
	case v.Kind() == reflect.Slice && v.IsNil():
		return nil, nil
	case v.Kind() == reflect.Slice && v.Type().Elem() == reflect.TypeFor[byte]():
		return v.Bytes(), nil
	case depth == MaxDepth:
		return nil, errTooDeep
	}
	array := make([]any, v.Len())
	for i := range array {
		if array[i], err = of(v.Index(i), depth+1); err != nil {
			return nil, err
		}
	}
	return array, nil
}

func ofMap(v reflect.Value, depth int) (any, error) {
	if v.IsNil() {
		return nil, nil
	}
	if depth == MaxDepth {
		return nil, errTooDeep
	}
	object := make(Object, 0, v.Len())
	for key, element := range v.Seq2() {
		name, err := nameOf(key)
		if err != nil {
			return nil, err
		}
		value, err := of(element, depth+1)
		if err != nil {
			return nil, err
		}
		object = append(object, Member{name, value})
	}
	slices.SortFunc(object, func(a, b Member) int { return strings.Compare(a.Name, b.Name) })
	for i := 1; i < len(object); i++ {
		if object[i].Name == object[i-1].Name {
			return nil, fmt.Errorf("two keys of a %v have the name %.80q", v.Type(), object[i].Name)
		}
	}
	return object, nil
}

// nameOf returns the member name for a key of a map.
func nameOf(key reflect.Value) (string, error) {
	marshaler, marshals := key.Interface().(encoding.TextMarshaler)
	switch {
	case key.Kind() == reflect.String:
		return key.String(), checkText(key.String())
	case marshals:
		text, err := marshaler.MarshalText()
		return string(text), cmp.Or(err, checkText(string(text)))
	case key.CanInt():
		return strconv.FormatInt(key.Int(), 10), nil
	case key.CanUint():
		return strconv.FormatUint(key.Uint(), 10), nil
	}
	return "", fmt.Errorf("a %v cannot be the name of a JSON member", key.Type())
}

// ofStruct lets encoding/json decide which members there are, and then takes their values from the fields.
func ofStruct(v reflect.Value, value any, depth int) (any, error) {
	l := layoutOf(v.Type())
	if l.opaque() {
		return nil, errLeftOut(v.Type(), l.leftOut[0])
	}
	whole := addressable(v)
	if f, found := firstWithData(whole, l.leftOut); found {
		return nil, errLeftOut(v.Type(), f)
	}
	tree, err := marshal(value, depth)
	if err != nil {
		return nil, err
	}
	object, _ := tree.(Object)
	for i, member := range object {
		place := l.find(member.Name)
		if place < 0 {
			continue
		}
		f := l.written[place]
		field := v.FieldByIndex(f.index) // Not from the copy, where it would gain the methods of its pointer.
		if !field.CanInterface() {
			field = f.in(whole)
		}
		exact, err := of(field, depth+1)
		if err != nil {
			return nil, err
		}
		if _, isText := member.Value.(string); !f.quoted || !isText {
			object[i].Value = exact
		}
	}
	return object, nil
}

func checkText(text string) error {
	if !utf8.ValidString(text) {
		return fmt.Errorf("the text %.40q is not valid UTF-8", text)
	}
	return nil
}
