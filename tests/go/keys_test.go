package tests

import (
	"encoding/json"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"warmside/keys"
)

// randomTexts joins random pieces, which are the letters of one text and the words of another.
func randomTexts(count int, letters, words string) []string {
	random, pieces := rand.New(rand.NewPCG(1, 2)), append(strings.Split(letters, ""), strings.Split(words, "|")...)
	texts := make([]string, count)
	for i := range texts {
		for range random.IntN(9) {
			texts[i] += pieces[random.IntN(len(pieces))]
		}
	}
	return texts
}

// agree compares Go's result for each input with that of a Python expression in x.
func agree[T any](t *testing.T, inputs []T, expression string, ours func(T) (string, error)) {
	t.Helper()
	theirs := ask[[]string](t, "["+expression+" for x in given[0]]", inputs)
	equal(t, len(theirs), len(inputs))
	for i, input := range inputs {
		if got, err := ours(input); got != theirs[i] {
			t.Fatalf("%s of %+q = %+q, %v; want %+q", expression, any(input), got, err, theirs[i])
		}
	}
}

const hardLetters = "aZ |\\\n\x1c\u0085\ufeff\u3000İΣΣσßǅⒶª'.ʰ한\u1112\u1161\u11abe\u0301\u0323\u0345\u034f🌇\uffee1٣²Ⅷ"

func TestPromptKeysAgreeWithPython(t *testing.T) {
	texts := randomTexts(5000, hardLetters, strings.Repeat("\u0301\u0323", 17))
	agree(t, texts, "keys.for_prompt(x, x[::-1][:1])", func(x string) (string, error) {
		runes := []rune(x)
		return keys.ForPrompt(x, string(runes[max(0, len(runes)-1):]), keys.DefaultAspectRatio)
	})
}

func TestTestNamesAgreeWithPython(t *testing.T) {
	const words = "test|Test|it|to|should|should |adds | > | + |HTTP|inf|Infinity|List<T>|<Button />|Map<a, b>|<a b=1>|->|<-|===|x"
	for _, letters := range []string{"<<>>==--++!±−≤≠ _)][.,/?$€aZ1", "<>-+ _" + hardLetters} {
		texts := randomTexts(6000, letters, words)
		for _, drop := range []bool{false, true} {
			agree(t, texts, "keys.normalize_test_name(x, drop_digits="+map[bool]string{true: "True", false: "False"}[drop]+")",
				func(x string) (string, error) {
					return keys.NormalizeTestName(x, keys.TestNameOptions{DropDigits: drop})
				})
		}
	}
}

func TestJSONKeysAgreeWithPython(t *testing.T) {
	random, texts := rand.New(rand.NewPCG(3, 4)), randomTexts(6000, hardLetters+"\"$$\x00\x7f\u2028", "$bytes")
	var documents []json.RawMessage
	for i := 0; i < len(texts); i += 3 {
		wild := math.Float64frombits(random.Uint64() &^ (1 << 52)) // The exponent is even, so the number is finite.
		tame := float64(random.IntN(2000)-1000) * math.Pow10(random.IntN(40)-15)
		// With an exponent, Python reads a whole number as a float too.
		numbers := []any{json.Number(strconv.FormatFloat(wild, 'e', -1, 64)), json.Number(strconv.FormatFloat(tame, 'e', -1, 64)), nil, true}
		documents = append(documents, must(json.Marshal(map[string]any{texts[i]: numbers, texts[i+1]: map[string]any{texts[i+2]: texts[i]}})))
	}
	agree(t, documents, "keys.canonical_json(x).decode()", func(x json.RawMessage) (string, error) {
		document, err := keys.CanonicalJSON(x)
		return string(document), err
	})
	const call = `keys.for_call('m.f', {'x': x, '$y': [b'\xff', -float('inf'), 2**64 - 1, 1e20]}, 'v')`
	agree(t, documents, call, func(x json.RawMessage) (string, error) {
		return keys.ForCall("m.f", map[string]any{"x": x, "$y": []any{[]byte{255}, math.Inf(-1), uint64(math.MaxUint64), 1e20}}, "v")
	})
}
