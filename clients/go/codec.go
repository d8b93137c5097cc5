package warmside

import (
	"errors"
	"fmt"
	"reflect"

	pb "warmside/gen/warmside/v1"
	"warmside/internal/jsontree"
	"warmside/internal/table"
)

var errNotBytes = fmt.Errorf("%w: the value is not bytes", ErrWrongType)

// encode chooses the form in which a value is stored.
func encode(value any) (*pb.Value, error) {
	if data, ok := value.([]byte); ok { // Also a nil one, which JSON would call null.
		return &pb.Value{Kind: &pb.Value_Data{Data: data}}, checkSize(len(data))
	}
	tree, err := jsontree.Of(value)
	if err != nil {
		return nil, invalid("a value is bytes, text or JSON data: %w", err)
	}
	switch tree := tree.(type) {
	case []byte:
		return encode(tree)
	case string:
		return &pb.Value{Kind: &pb.Value_Text{Text: tree}}, checkSize(len(tree))
	}
	embedded, holdsBytes := jsontree.EmbedBytes(tree)
	if holdsBytes {
		tree = embedded
	}
	document, err := jsontree.Append(nil, tree)
	if err != nil {
		return nil, invalid("a value is bytes, text or JSON data: %w", err)
	}
	if holdsBytes {
		return &pb.Value{Kind: &pb.Value_JsonWithBytes{JsonWithBytes: string(document)}}, checkSize(len(document))
	}
	return &pb.Value{Kind: &pb.Value_Json{Json: string(document)}}, checkSize(len(document))
}

// encodeResult is encode for a value that a later hit must bring back as it is.
func encodeResult[T any](result T) (*pb.Value, error) {
	encoded, err := encode(result)
	if err != nil {
		return nil, err
	}
	if err := checkHit(result, encoded); err != nil {
		if pointed, failure := encode(&result); failure == nil && checkHit(result, pointed) == nil {
			err = fmt.Errorf("%w; a part of it marshals itself only through a pointer, so return a pointer", err)
		}
		return nil, fmt.Errorf("a hit would not bring back this %T: %w", result, err)
	}
	return encoded, nil
}

func checkHit[T any](result T, encoded *pb.Value) error {
	back, err := decode[T](split(encoded))
	if err != nil {
		return err
	}
	return jsontree.CheckSame(result, back)
}

func checkSize(size int) error {
	if size > maxValueBytes {
		return invalid("a value has at most 16 MiB, but this has %d bytes; larger things are files", size)
	}
	return nil
}

// split returns a value in the form in which the table has it.
func split(value *pb.Value) (table.Kind, []byte) {
	switch value := value.GetKind().(type) {
	case *pb.Value_Data:
		return table.Bytes, value.Data
	case *pb.Value_Text:
		return table.Text, []byte(value.Text)
	case *pb.Value_Json:
		return table.JSON, []byte(value.Json)
	case *pb.Value_JsonWithBytes:
		return table.JSONWithBytes, []byte(value.JsonWithBytes)
	}
	return 0, nil
}

// decode reads a value as a T, which may keep the payload.
func decode[T any](kind table.Kind, payload []byte) (value T, _ error) {
	// These two need no reflection, and keep value off the heap.
	switch into := any(&value).(type) {
	case *[]byte:
		if kind == table.Text { // encoding/json would read it as Base64.
			return value, errNotBytes
		}
		if kind == table.Bytes {
			if *into = payload; payload == nil {
				*into = []byte{}
			}
			return value, nil
		}
	case *string:
		if kind == table.Text {
			*into = string(payload)
			return value, nil
		}
	}
	into := new(T)
	if err := decodeInto(into, kind, payload); err != nil {
		return value, fmt.Errorf("%w: for a %v: %w", ErrWrongType, reflect.TypeFor[T](), err)
	}
	return *into, nil
}

func decodeInto(into any, kind table.Kind, payload []byte) error {
	switch kind {
	case table.Bytes:
		return jsontree.Store(append([]byte{}, payload...), into)
	case table.Text:
		return jsontree.Store(string(payload), into)
	case table.JSON:
		return jsontree.Unmarshal(payload, into)
	case table.JSONWithBytes:
		tree, err := jsontree.Parse(payload)
		if err == nil {
			tree, err = jsontree.ExtractBytes(tree)
		}
		if err != nil {
			return err
		}
		return jsontree.Store(tree, into)
	}
	return errors.New("the value is of a kind that this release does not know")
}
