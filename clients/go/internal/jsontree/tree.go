// Package jsontree holds JSON data that may contain bytes, between Go values and JSON text.
//
// A tree is nil, a bool, a string, a []byte, a [json.Number], a float64, a []any of trees, or an [Object].
// A float64 comes only from a Go float. It may be infinite or NaN, which [Append] refuses.
package jsontree

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"
)

// MaxDepth is how deep arrays and objects may be nested.
const MaxDepth = 200

var errTooDeep = fmt.Errorf("JSON is nested at most %d deep", MaxDepth)

// An Object keeps its members in order.
type Object []Member

// A Member is a name and a tree.
type Member struct {
	Name  string
	Value any
}

// Parse reads a JSON document. It refuses text that [encoding/json] would change, and repeated member names.
func Parse(document []byte) (any, error) { return parseAt(document, 0) }

func parseAt(document []byte, depth int) (any, error) {
	if !json.Valid(document) {
		return nil, errors.New("the document is not valid JSON")
	}
	if !utf8.Valid(document) || hasLoneSurrogate(document) {
		return nil, errors.New("the JSON is not valid Unicode")
	}
	decoder := json.NewDecoder(bytes.NewReader(document))
	decoder.UseNumber()
	return parse(decoder, depth)
}

func parse(decoder *json.Decoder, depth int) (any, error) {
	token, err := decoder.Token()
	opening, nests := token.(json.Delim)
	if err != nil || !nests {
		return token, err
	}
	if depth == MaxDepth {
		return nil, errTooDeep
	}
	var tree any
	if opening == '[' {
		tree, err = parseArray(decoder, depth+1)
	} else {
		tree, err = parseObject(decoder, depth+1)
	}
	if err == nil {
		_, err = decoder.Token()
	}
	return tree, err
}

func parseArray(decoder *json.Decoder, depth int) ([]any, error) {
	array := []any{}
	for decoder.More() {
		element, err := parse(decoder, depth)
		if err != nil {
			return nil, err
		}
		array = append(array, element)
	}
	return array, nil
}

func parseObject(decoder *json.Decoder, depth int) (Object, error) {
	object, seen := Object{}, map[string]bool{}
	for decoder.More() {
		token, err := decoder.Token()
		if err != nil {
			return nil, err
		}
		name, _ := token.(string)
		if seen[name] {
			return nil, fmt.Errorf("an object repeats the member name %q", name)
		}
		seen[name] = true
		value, err := parse(decoder, depth)
		if err != nil {
			return nil, err
		}
		object = append(object, Member{name, value})
	}
	return object, nil
}

// escapes matches a surrogate pair, a lone surrogate (as its group), or any other escape.
var escapes = regexp.MustCompile(`(?i)\\ud[89ab]..\\ud[c-f]..|(\\ud[89a-f]..)|\\.`)

func hasLoneSurrogate(document []byte) bool {
	if !bytes.Contains(document, []byte(`\ud`)) && !bytes.Contains(document, []byte(`\uD`)) {
		return false
	}
	for _, match := range escapes.FindAllSubmatchIndex(document, -1) {
		if match[2] >= 0 {
			return true
		}
	}
	return false
}

// Append writes a tree as JSON, with strings and floats in their RFC 8785 form. Bytes become Base64 text.
func Append(out []byte, tree any) (_ []byte, err error) {
	switch tree := tree.(type) {
	case string:
		return appendString(out, tree), nil
	case json.Number:
		return append(out, tree...), nil
	case []any:
		out = append(out, '[')
		for i, element := range tree {
			if i > 0 {
				out = append(out, ',')
			}
			if out, err = Append(out, element); err != nil {
				return nil, err
			}
		}
		return append(out, ']'), nil
	case Object:
		out = append(out, '{')
		for i, member := range tree {
			if i > 0 {
				out = append(out, ',')
			}
			if out, err = Append(append(appendString(out, member.Name), ':'), member.Value); err != nil {
				return nil, err
			}
		}
		return append(out, '}'), nil
	}
	leaf, err := json.Marshal(tree)
	return append(out, leaf...), err
}

func appendString(out []byte, text string) []byte {
	out = append(out, '"')
	for _, b := range []byte(text) {
		if b >= ' ' && b != '"' && b != '\\' {
			out = append(out, b)
		} else if i := strings.IndexByte("\"\\\b\f\n\r\t", b); i >= 0 {
			out = append(out, '\\', `"\bfnrt`[i])
		} else {
			out = fmt.Appendf(out, `\u%04x`, b)
		}
	}
	return append(out, '"')
}

// Rewrite returns a copy of the tree in which each node, from the leaves up, is replaced by what f makes of it.
// f may change an array or an object in place. Its error gets the path of the node.
func Rewrite(tree any, f func(node any) (any, error)) (_ any, err error) {
	switch node := tree.(type) {
	case []any:
		array := make([]any, len(node))
		for i, element := range node {
			if array[i], err = Rewrite(element, f); err != nil {
				return nil, fmt.Errorf("[%d]: %w", i, err)
			}
		}
		return f(array)
	case Object:
		object := make(Object, len(node))
		for i, member := range node {
			object[i].Name = member.Name
			if object[i].Value, err = Rewrite(member.Value, f); err != nil {
				return nil, fmt.Errorf("%.80q: %w", member.Name, err)
			}
		}
		return f(object)
	}
	return f(tree)
}

// EmbedBytes writes bytes as {"$bytes": "BASE64"}, and puts another $ before each member name that starts with one.
// It also reports whether there were any bytes.
func EmbedBytes(tree any) (embedded any, found bool) {
	embedded, _ = Rewrite(tree, func(node any) (any, error) {
		switch node := node.(type) {
		case []byte:
			found = true
			return Object{{"$bytes", base64.StdEncoding.EncodeToString(node)}}, nil
		case Object:
			for i, member := range node {
				if strings.HasPrefix(member.Name, "$") {
					node[i].Name = "$" + member.Name
				}
			}
		}
		return node, nil
	})
	return embedded, found
}

// ExtractBytes undoes [EmbedBytes].
func ExtractBytes(tree any) (any, error) {
	return Rewrite(tree, func(node any) (any, error) {
		object, _ := node.(Object)
		if len(object) == 1 && object[0].Name == "$bytes" {
			if text, ok := object[0].Value.(string); ok {
				return base64.StdEncoding.DecodeString(text)
			}
		}
		for i, member := range object {
			object[i].Name = strings.TrimPrefix(member.Name, "$")
		}
		return node, nil
	})
}
