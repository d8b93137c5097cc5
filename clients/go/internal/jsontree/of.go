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
// floats, and invalid UTF-8 is an error. The tree shares the value's bytes.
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
	switch value := value.(type) {
	case json.Marshaler, json.Number, *json.Number:
		return marshal(value, depth)
	case encoding.TextMarshaler:
		text, err := value.MarshalText()
		return string(text), cmp.Or(err, checkText(string(text)))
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
	tree, err := marshal(value, depth)
	if err != nil {
		return nil, err
	}
	object, _ := tree.(Object)
	for i, member := range object {
		field, quoted := fieldNamed(v, member.Name, false)
		if !field.IsValid() || !field.CanInterface() {
			continue
		}
		exact, err := of(field, depth+1)
		if err != nil {
			return nil, err
		}
		if _, isText := member.Value.(string); !quoted || !isText {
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
