package keys

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"math/big"
	"os"
	"strings"
	"testing"

	"warmside"
	"warmside/internal/jsontree"
)

func TestARefusalNamesTheField(t *testing.T) {
	for _, bad := range []any{[]byte("x"), int64(1 << 60)} {
		_, err := Of(struct{ Parts []map[string]any }{[]map[string]any{{}, {"body": bad}}})
		if !errors.Is(err, warmside.ErrInvalidArgument) || !strings.Contains(err.Error(), `"Parts": [1]: "body": `) {
			t.Errorf("%v: got %v", bad, err)
		}
	}
}

func TestVectors(t *testing.T) {
	lines, err := os.ReadFile("../../vectors/keys.jsonl")
	if err != nil || len(lines) == 0 {
		t.Fatal("no vectors:", err)
	}
	for line := range bytes.Lines(lines) {
		var v struct {
			Function, Hashed, Key string
			Arguments             []any
		}
		if err := jsontree.Unmarshal(line, &v); err != nil {
			t.Fatal(err)
		}
		argument := func(i int, fallback any) any {
			if i < len(v.Arguments) && v.Arguments[i] != nil {
				return v.Arguments[i]
			}
			return fallback
		}
		var key string
		switch first := v.Arguments[0]; v.Function {
		case "of":
			key, err = Of(first)
		case "for_prompt":
			key, err = ForPrompt(first.(string), argument(1, "").(string), argument(2, DefaultAspectRatio).(string))
		case "for_test_name":
			key, err = ForTestName(first.(string), TestNameOptions{DropDigits: argument(1, false).(bool)})
		case "for_call":
			switch version := argument(2, json.Number("1")).(type) {
			case string:
				key, err = ForCall(first.(string), v.Arguments[1].(map[string]any), version)
			case json.Number:
				number, _ := version.Int64()
				key, err = ForCall(first.(string), v.Arguments[1].(map[string]any), int(number))
			}
		}
		if key != v.Key || err != nil {
			t.Errorf("%s of %s = %q, %v; want %s", v.Function, v.Hashed, key, err, v.Key)
		}
	}
}

func TestFormsOfArguments(t *testing.T) {
	arguments := map[string]any{
		"$a": []float64{math.Inf(1), math.Inf(-1), 1e20},
		"b":  []byte{0xff},
		"c":  new(big.Int).Lsh(big.NewInt(-1), 70),
		"d":  uint64(maxExactInteger),
	}
	want := `{"arguments":{"$a":[{"$float":"inf"},{"$float":"-inf"},100000000000000000000],"b":{"$bytes":"/w=="},` +
		`"c":{"$int":"-1180591620717411303424"},"d":9007199254740991},"function":"f","version":1}`
	if key, err := ForCall("f", arguments, 1); key != "f:"+digest([]byte(want)) {
		t.Errorf("got %q, %v; want the key of %s", key, err, want)
	}
}

func TestWhatHasNoKeyIsRefused(t *testing.T) {
	refused := func(key string, err error) {
		t.Helper()
		if !errors.Is(err, warmside.ErrInvalidArgument) {
			t.Errorf("got %q, %v", key, err)
		}
	}
	for _, data := range []any{math.NaN(), math.Inf(1), int64(1 << 53), int64(-1 << 53), json.Number("1e999"), []byte{1}, "\xff", func() {}} {
		refused(Of([]any{data}))
	}
	refused(ForPrompt("a", "\xff", ""))
	refused(ForTestName("\xff", TestNameOptions{}))
	refused(ForCall("f", map[string]any{"x": math.NaN()}, 1))
	refused(ForCall("f", map[string]any{"\xff": 1}, 1))
	refused(ForCall("\xff", nil, "v2"))
}
