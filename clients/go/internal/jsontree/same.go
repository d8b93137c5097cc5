package jsontree

import (
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
)

// CheckSame returns an error that says where a value differs from what came back when it was stored and read.
//
// It is [reflect.DeepEqual], except that a nil slice or map equals an empty one, a number in an interface may come back as a
// [json.Number], and a type that marshals itself may be compared by its Equal or Cmp method.
func CheckSame[T any](value, back T) error {
	return same(reflect.ValueOf(&value).Elem(), reflect.ValueOf(&back).Elem(), 0)
}

var errChanged = errors.New("it would come back changed")

func same(a, b reflect.Value, depth int) error {
	if !a.IsValid() || !b.IsValid() {
		return changedIf(a.IsValid() != b.IsValid())
	}
	if depth > 4*MaxDepth { // Unexported fields may form a ring.
		return errTooDeep
	}
	if a.Type() != b.Type() {
		if b.Type() == reflect.TypeFor[json.Number]() && a.Type().PkgPath() == "" && (a.CanInt() || a.CanUint() || a.CanFloat()) {
			return nil
		}
		return fmt.Errorf("a %v in an interface would come back as a %v", a.Type(), b.Type())
	}
	switch a.Kind() {
	case reflect.Pointer:
		if a.Equal(b) {
			return nil
		}
		fallthrough
	case reflect.Interface:
		return same(a.Elem(), b.Elem(), depth+1)
	}
	a, b = addressable(a), addressable(b)
	if a.Type() == reflect.TypeFor[json.RawMessage]() { // If it is not empty, only its layout can change.
		if a.Len() == 0 && b.Len() > 0 {
			return errors.New("an empty json.RawMessage would come back as the text null; tag its field omitempty")
		}
		return nil
	}
	if equal, known := equalByOwnRule(a, b); known {
		return changedIf(!equal)
	}
	switch a.Kind() {
	case reflect.Struct:
		for f := range a.Type().Fields() {
			if isLock(f.Type) || holdsNoData(a.Type(), f) {
				continue
			}
			direct := field{index: f.Index, typ: f.Type}
			if err := same(direct.in(a), direct.in(b), depth+1); err != nil {
				return fmt.Errorf("%s: %w", f.Name, err)
			}
		}
		return nil
	case reflect.Slice, reflect.Array, reflect.Map:
		return sameElements(a, b, depth)
	case reflect.Func:
		return changedIf(!a.IsNil() || !b.IsNil())
	}
	return changedIf(!a.Equal(b))
}

func sameElements(a, b reflect.Value, depth int) error {
	if a.Len() != b.Len() {
		return errChanged
	}
	if a.Kind() == reflect.Slice && a.Type().Elem() == reflect.TypeFor[byte]() {
		return changedIf(string(a.Bytes()) != string(b.Bytes()))
	}
	for key, element := range a.Seq2() {
		var other reflect.Value
		if a.Kind() == reflect.Map {
			other = b.MapIndex(key)
		} else {
			other = b.Index(int(key.Int()))
		}
		if err := same(element, other, depth+1); err != nil {
			return fmt.Errorf("[%.80s]: %w", fmt.Sprint(key), err)
		}
	}
	return nil
}

// equalByOwnRule compares values such as times and big numbers, which have several forms in memory.
func equalByOwnRule(a, b reflect.Value) (equal, known bool) {
	switch a.Addr().Interface().(type) {
	case json.Marshaler, encoding.TextMarshaler:
	default:
		return false, false
	}
	for _, method := range []reflect.Value{a.Addr().MethodByName("Equal"), a.Addr().MethodByName("Cmp")} {
		for _, other := range []reflect.Value{b, b.Addr()} {
			if method.IsValid() && method.Type().NumIn() == 1 && method.Type().NumOut() == 1 && method.Type().In(0) == other.Type() {
				result := method.Call([]reflect.Value{other})[0].Interface()
				return result == true || result == 0, true
			}
		}
	}
	return false, false
}

func changedIf(changed bool) error {
	if changed {
		return errChanged
	}
	return nil
}
