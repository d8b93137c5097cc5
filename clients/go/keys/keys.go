// Package keys makes cache keys that are the same in every language. docs/keys.md has the rules.
//
// Data is read as [warmside] stores it: by the rules of [encoding/json], except that bytes are not text.
// Text must be valid UTF-8. Every error is a [warmside.ErrInvalidArgument].
package keys

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode/utf16"

	"warmside"
	"warmside/internal/jsontree"
)

const maxExactInteger = 1<<53 - 1

// CanonicalJSON returns the RFC 8785 form of JSON data.
// It refuses bytes, NaN, infinities, and integers beyond ±(2⁵³ − 1).
func CanonicalJSON(data any) ([]byte, error) {
	tree, err := jsontree.Of(data)
	if err != nil {
		return nil, invalid(err)
	}
	return canonical(tree)
}

// Of returns the SHA-256 of [CanonicalJSON], in hex.
func Of(data any) (string, error) {
	document, err := CanonicalJSON(data)
	if err != nil {
		return "", err
	}
	return digest(document), nil
}

// ForCall returns the key under which Python's memoize stores a call.
//
// The function is named with its module. The arguments are all its parameters by name, with the defaults. They are
// JSON data, which may also hold bytes, infinities and integers of any size. The version has no effect, because all
// versions of a function share a key.
func ForCall[V int | string](function string, arguments map[string]any, version V) (string, error) {
	forms := make(jsontree.Object, 0, len(arguments))
	for name, argument := range arguments {
		form, err := formOf(argument)
		if err = errors.Join(err, checkText(name)); err != nil {
			return "", invalid(fmt.Errorf("the argument %q: %w", name, err))
		}
		forms = append(forms, jsontree.Member{Name: name, Value: form})
	}
	call, err := jsontree.Of(map[string]any{"function": function, "version": 1})
	if err != nil {
		return "", invalid(err)
	}
	document, err := canonical(append(call.(jsontree.Object), jsontree.Member{Name: "arguments", Value: forms}))
	if err != nil {
		return "", err
	}
	return function + ":" + digest(document), nil
}

// formOf returns an argument as a tree that has a canonical form.
func formOf(argument any) (any, error) {
	tree, err := jsontree.Of(argument)
	if err != nil {
		return nil, err
	}
	tree, _ = jsontree.EmbedBytes(tree)
	return jsontree.Rewrite(tree, func(node any) (any, error) {
		switch node := node.(type) {
		case json.Number:
			if isBigInteger(node) {
				return jsontree.Object{{Name: "$int", Value: node.String()}}, nil
			}
		case float64:
			switch {
			case math.IsNaN(node):
				return nil, errors.New("NaN has no stable form")
			case math.IsInf(node, 1):
				return jsontree.Object{{Name: "$float", Value: "inf"}}, nil
			case math.IsInf(node, -1):
				return jsontree.Object{{Name: "$float", Value: "-inf"}}, nil
			}
		}
		return node, nil
	})
}

func canonical(tree any) ([]byte, error) {
	tree, err := jsontree.Rewrite(tree, canonicalNode)
	if err != nil {
		return nil, invalid(err)
	}
	document, err := jsontree.Append(nil, tree)
	if err != nil {
		return nil, invalid(err)
	}
	return document, nil
}

func canonicalNode(node any) (any, error) {
	switch node := node.(type) {
	case []byte:
		return nil, errors.New("bytes have no canonical JSON form; give them as a string, such as their hex")
	case json.Number:
		if isBigInteger(node) {
			return nil, fmt.Errorf("the integer %.40s is beyond ±(2⁵³ − 1)", node)
		}
		number, err := node.Float64()
		if err != nil {
			return nil, err
		}
		return canonicalNode(number)
	case float64:
		if node == 0 {
			return 0.0, nil // Not -0.
		}
	case jsontree.Object:
		slices.SortFunc(node, func(a, b jsontree.Member) int {
			return slices.Compare(utf16.Encode([]rune(a.Name)), utf16.Encode([]rune(b.Name)))
		})
	}
	return node, nil
}

func isBigInteger(number json.Number) bool {
	n, err := number.Int64()
	return !strings.ContainsAny(number.String(), ".eE") && (err != nil || n > maxExactInteger || n < -maxExactInteger)
}

func digest(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

func invalid(cause error) error { return fmt.Errorf("%w: %w", warmside.ErrInvalidArgument, cause) }
