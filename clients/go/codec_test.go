package warmside

import (
	"encoding/json"
	"errors"
	"math"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"warmside/internal/table"
)

type inner struct {
	Hidden []byte `json:"name"`
	Blob   []byte `json:"blob,omitempty"`
}

type outer struct {
	inner
	Name    string `json:"name"`
	Count   int64  `json:"count,string"`
	Extra   any    `json:"$extra,omitempty"`
	Skipped string `json:"-"`
}

type label string

func roundTrip[T any](t *testing.T, value T, wantKind table.Kind, wantPayload string) {
	t.Helper()
	encoded, err := encode(value)
	kind, payload := split(encoded)
	if err != nil || kind != wantKind || string(payload) != wantPayload {
		t.Errorf("encode(%#v) = %s of kind %d, %v; want %s of kind %d", value, payload, kind, err, wantPayload, wantKind)
	}
	if back, err := decode[T](kind, payload); err != nil || !reflect.DeepEqual(back, value) {
		t.Errorf("%#v came back as %#v, %v", value, back, err)
	}
}

func TestValuesComeBack(t *testing.T) {
	roundTrip(t, []byte{}, table.Bytes, "")
	roundTrip[any](t, []byte{0, 255}, table.Bytes, "\x00\xff")
	roundTrip(t, "노을 \ufffd", table.Text, "노을 \ufffd")
	roundTrip(t, label("\"x\"\n"), table.Text, "\"x\"\n")
	roundTrip(t, netip.MustParseAddr("::1"), table.Text, "::1")
	roundTrip(t, time.Date(2030, 1, 2, 0, 0, 0, 0, time.UTC), table.Text, "2030-01-02T00:00:00Z")
	roundTrip[any](t, nil, table.JSON, "null")
	roundTrip(t, uint64(math.MaxUint64), table.JSON, "18446744073709551615")
	roundTrip[any](t, []any{json.Number("-9223372036854775807")}, table.JSON, "[-9223372036854775807]")
	roundTrip(t, []float32{0.1}, table.JSON, "[0.1]")
	roundTrip(t, map[int][2]byte{7: {1, 2}}, table.JSON, `{"7":[1,2]}`)
	roundTrip(t, json.RawMessage(`{"b":1.0,"a":"🌇"}`), table.JSON, `{"b":1.0,"a":"🌇"}`)
	roundTrip(t, map[string]string{"$bytes": "<x>"}, table.JSON, `{"$bytes":"<x>"}`)
	roundTrip(t, &outer{Name: "Ada", Count: 1 << 60}, table.JSON, `{"name":"Ada","count":"1152921504606846976"}`)
	roundTrip[any](t, map[string]any{"$bytes": "x", "b": []byte{}}, table.JSONWithBytes, `{"$$bytes":"x","b":{"$bytes":""}}`)
	roundTrip(t, map[string][]outer{"k": {{inner: inner{Blob: []byte{1}}, Extra: []any{[]byte{2}, "Ag=="}}}}, table.JSONWithBytes,
		`{"k":[{"blob":{"$bytes":"AQ=="},"name":"","count":"0","$$extra":[{"$bytes":"Ag=="},"Ag=="]}]}`)
}

func TestWhatWouldChangeIsRefused(t *testing.T) {
	ring, deep := []any{nil}, any(1)
	ring[0] = ring
	for range 200 {
		deep = []any{deep}
	}
	if _, err := encode(deep); err != nil {
		t.Errorf("200 levels: %v", err)
	}
	for name, value := range map[string]any{
		"text":           "\xff",
		"a field":        outer{Name: "\xff"},
		"a member name":  map[string]int{"\xff": 1},
		"raw JSON":       json.RawMessage("[\"\xff\"]"),
		"a surrogate":    json.RawMessage(`["\\", "\ud800"]`),
		"a repeat":       json.RawMessage(`{"a":1,"a":2}`),
		"NaN":            []float64{math.NaN()},
		"a channel":      make(chan int),
		"a cycle":        ring,
		"201 levels":     []any{deep},
		"too many bytes": make([]byte, maxValueBytes+1),
		"too much JSON":  []string{strings.Repeat("x", maxValueBytes)},
	} {
		if _, err := encode(value); !errors.Is(err, ErrInvalidArgument) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestAValueOfAnotherTypeIsAnError(t *testing.T) {
	wrong := func(value any, err error) {
		t.Helper()
		if !errors.Is(err, ErrWrongType) {
			t.Errorf("got %#v, %v", value, err)
		}
	}
	wrong(decode[[]byte](table.Text, []byte("AQ==")))
	wrong(decode[string](table.Bytes, []byte("x")))
	wrong(decode[int](table.Text, []byte("1")))
	wrong(decode[int8](table.JSON, []byte("300")))
	wrong(decode[outer](table.JSONWithBytes, []byte(`{"name":{"$bytes":"AQ=="}}`)))
	wrong(decode[map[string]outer](table.JSONWithBytes, []byte(`[{"$bytes":"AQ=="}]`)))
	wrong(decode[any](0, nil))
}
