package jsontree

import (
	"bytes"
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
)

// Unmarshal is [json.Unmarshal], except that a number in an interface is a [json.Number], and that the document must
// have the [shape] of the type.
func Unmarshal(document []byte, into any) (err error) {
	shape := shapeOf(reflect.TypeOf(into).Elem())
	if shape.holdsInterface {
		decoder := json.NewDecoder(bytes.NewReader(document))
		decoder.UseNumber()
		err = decoder.Decode(into)
	} else {
		err = json.Unmarshal(document, into) // Unlike a Decoder, it does not copy the document.
	}
	if err != nil || (shape.kind == reflect.Invalid && shape.nullable) {
		return err
	}
	return shape.check(&cursor{document: document})
}

// Store is [Unmarshal] for a tree. Bytes in an interface are a []byte.
func Store(tree, into any) error {
	if into, ok := into.(*any); ok {
		*into = generic(tree)
		return nil
	}
	document, err := Append(nil, tree)
	if err != nil {
		return err
	}
	if err := Unmarshal(document, into); err != nil {
		return err
	}
	return restoreBytes(reflect.ValueOf(into), tree)
}

// restoreBytes corrects the places where encoding/json could not know that a text stands for bytes.
func restoreBytes(v reflect.Value, tree any) error {
	for v.Kind() == reflect.Pointer {
		v = v.Elem()
	}
	if !v.CanAddr() || !v.CanInterface() {
		return nil
	}
	switch v.Addr().Interface().(type) {
	case json.Unmarshaler, encoding.TextUnmarshaler:
		return nil
	}
	if v.Kind() == reflect.Interface && tree != nil {
		v.Set(reflect.ValueOf(generic(tree)))
		return nil
	}
	switch tree := tree.(type) {
	case []byte:
		if v.Kind() == reflect.String {
			return fmt.Errorf("cannot read bytes into a %v", v.Type())
		}
	case []any:
		for i := range min(len(tree), v.Len()) {
			if err := restoreBytes(v.Index(i), tree[i]); err != nil {
				return err
			}
		}
	case Object:
		if v.Kind() == reflect.Map {
			return restoreInMap(v, tree.byName())
		}
		l := layoutOf(v.Type())
		for _, member := range tree {
			if i := l.find(member.Name); i >= 0 {
				if err := restoreBytes(l.written[i].in(v), member.Value); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func restoreInMap(v reflect.Value, members map[string]any) error {
	for _, key := range v.MapKeys() {
		name, err := nameOf(key)
		if err != nil {
			continue // Such a key can be read, but has no name to look up.
		}
		element := reflect.New(v.Type().Elem()).Elem() // The one in the map cannot be changed.
		element.Set(v.MapIndex(key))
		if err := restoreBytes(element, members[name]); err != nil {
			return err
		}
		v.SetMapIndex(key, element)
	}
	return nil
}

// generic returns the tree with a map for each object.
func generic(tree any) any {
	tree, _ = Rewrite(tree, func(node any) (any, error) {
		object, ok := node.(Object)
		if !ok {
			return node, nil
		}
		return object.byName(), nil
	})
	return tree
}

func (o Object) byName() map[string]any {
	members := make(map[string]any, len(o))
	for _, member := range o {
		members[member.Name] = member.Value
	}
	return members
}
