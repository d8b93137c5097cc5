package jsontree

import (
	"bytes"
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"sync"
	"time"
)

// A shape is what a type demands of a document beyond what json.Unmarshal does, which is content to leave a field empty:
//
//   - An object has one member for each field of a struct, except for those that are omitted when empty.
//   - It has other members only if it fills every field, because otherwise one may have been renamed.
//   - Only a type that can be nil takes null.
//   - An array has the length of a Go array.
//
// A shape is made once for each type, so that a check is one pass over the document, with no reflection.
type shape struct {
	typ      reflect.Type
	kind     reflect.Kind // Struct, Map, Slice or Array. It is Invalid for a type whose inside is not checked.
	opening  byte         // The bracket that starts such a value, or 0.
	nullable bool
	element  *shape
	layout   *layout
	fields   []*shape // One for each of layout.written.
	// holdsInterface is set only in the shape of a whole document.
	holdsInterface bool
}

var shapes sync.Map // From reflect.Type to *shape.

func shapeOf(t reflect.Type) *shape {
	cached, ok := shapes.Load(t)
	if !ok {
		parts := map[reflect.Type]*shape{}
		whole := newShape(t, parts)
		for _, part := range parts {
			whole.holdsInterface = whole.holdsInterface || part.typ.Kind() == reflect.Interface
		}
		cached, _ = shapes.LoadOrStore(t, whole)
	}
	return cached.(*shape)
}

func newShape(t reflect.Type, known map[reflect.Type]*shape) *shape {
	if s, ok := known[t]; ok {
		return s
	}
	s := new(shape)
	known[t] = s
	for t.Kind() == reflect.Pointer && t.Name() == "" {
		t, s.nullable = t.Elem(), true
	}
	s.typ = t
	switch t.Kind() {
	case reflect.Map, reflect.Slice, reflect.Interface, reflect.Pointer:
		s.nullable = true
	}
	switch reflect.New(t).Interface().(type) {
	case *time.Time: // It ignores null.
		return s
	case json.Unmarshaler:
		s.nullable = true
		return s
	case encoding.TextUnmarshaler:
		return s
	}
	switch t.Kind() {
	case reflect.Struct:
		s.kind, s.opening, s.layout = reflect.Struct, '{', layoutOf(t)
		for _, f := range s.layout.written {
			s.fields = append(s.fields, newShape(f.typ, known))
		}
	case reflect.Map, reflect.Slice, reflect.Array:
		s.element = newShape(t.Elem(), known)
		if t.Kind() == reflect.Array || s.element.typ.Kind() != reflect.Interface {
			s.kind, s.opening = t.Kind(), '['
			if s.kind == reflect.Map {
				s.opening = '{'
			}
		}
	case reflect.Pointer:
		newShape(t.Elem(), known) // It may hold an interface.
	}
	return s
}

// check reads the value at the cursor, which json.Unmarshal has already accepted for the type.
func (s *shape) check(c *cursor) error {
	switch first := c.peek(); {
	case first == 'n' && !s.nullable:
		return fmt.Errorf("null is not a %v", s.typ)
	case first != s.opening:
		c.skipValue()
		return nil
	case s.kind == reflect.Struct:
		return s.checkStruct(c)
	}
	count := 0
	for c.at++; c.more(); count++ {
		if s.kind == reflect.Map {
			c.name()
		}
		if s.kind == reflect.Array && count >= s.typ.Len() {
			c.skipValue()
		} else if err := s.element.check(c); err != nil {
			return err
		}
	}
	if s.kind == reflect.Array && count != s.typ.Len() {
		return fmt.Errorf("an array of %d is not a %v", count, s.typ)
	}
	return nil
}

func (s *shape) checkStruct(c *cursor) error {
	written := s.layout.written
	if s.layout.opaque() {
		return fmt.Errorf("JSON cannot fill the field %s of %v", s.layout.leftOut[0].goName, s.typ)
	}
	var few [64]bool
	filled := few[:]
	if len(written) > len(few) {
		filled = make([]bool, len(written))
	}
	var extra []byte
	next := 0
	for c.at++; c.more(); {
		name, i := c.name(), next // Members are usually in the order of the fields.
		if i == len(written) || written[i].name != string(name) {
			i = s.layout.find(string(name))
		}
		if i < 0 {
			extra = name
			c.skipValue()
			continue
		}
		if filled[i] {
			return fmt.Errorf("two members stand for the field %s of %v", written[i].goName, s.typ)
		}
		filled[i], next = true, i+1
		if err := s.fields[i].check(c); err != nil {
			return fmt.Errorf("%s: %w", written[i].goName, err)
		}
	}
	fillsAll := len(written) > 0 && len(s.layout.leftOut) == 0
	for i := range written {
		if !filled[i] && !written[i].optional {
			return fmt.Errorf("the value has no member %q for %v", written[i].name, s.typ)
		}
		fillsAll = fillsAll && filled[i]
	}
	if extra != nil && !fillsAll {
		return fmt.Errorf("%v has no field for the member %.80q, and would have an empty field", s.typ, string(extra))
	}
	return nil
}

// A cursor moves through a document that is known to be valid JSON.
type cursor struct {
	document []byte
	at       int
}

// peek moves to the next value, name or closing bracket, and returns its first byte.
func (c *cursor) peek() byte {
	for {
		if b := c.document[c.at]; b > ' ' && b != ',' && b != ':' {
			return b
		}
		c.at++
	}
}

// more reports whether an array or an object goes on. If not, it moves past the closing bracket.
func (c *cursor) more() bool {
	if b := c.peek(); b != '}' && b != ']' {
		return true
	}
	c.at++
	return false
}

// name reads the name of a member.
func (c *cursor) name() []byte {
	start := c.at
	c.skipString()
	quoted := c.document[start:c.at]
	if bytes.IndexByte(quoted, '\\') < 0 {
		return quoted[1 : len(quoted)-1]
	}
	var name string
	_ = json.Unmarshal(quoted, &name) // It is valid.
	return []byte(name)
}

func (c *cursor) skipString() {
	for escaped := true; escaped; {
		c.at++
		c.at += bytes.IndexByte(c.document[c.at:], '"')
		escaped = false
		for i := c.at - 1; c.document[i] == '\\'; i-- {
			escaped = !escaped
		}
	}
	c.at++
}

func (c *cursor) skipValue() {
	switch c.peek() {
	case '"':
		c.skipString()
	case '{', '[':
		for c.at++; c.more(); {
			c.skipValue()
		}
	default:
		for c.at < len(c.document) && c.document[c.at] != ',' && c.document[c.at] != ']' && c.document[c.at] != '}' {
			c.at++
		}
	}
}
