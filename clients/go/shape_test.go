package warmside

import (
	"encoding/json"
	"errors"
	"math/big"
	"net"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	pb "warmside/gen/warmside/v1"
	"warmside/internal/table"
)

type money struct{ cents int }

type account struct {
	Name    string
	balance int
}

type stamped struct {
	time.Time
	Note string
}

type (
	left  struct{ ID int }
	right struct{ ID int }
)

// cents marshals itself, and forgets its currency.
type cents struct {
	amount   int
	currency string
}

func (c cents) MarshalText() ([]byte, error) { return []byte(strconv.Itoa(c.amount)), nil }
func (c *cents) UnmarshalText(text []byte) (err error) {
	c.amount, err = strconv.Atoi(string(text))
	return err
}

type secret string

func (secret) MarshalJSON() ([]byte, error) { return []byte(`"***"`), nil }

type node struct {
	Name string `json:"name"`
	Next *node  `json:"next,omitempty"`
}

func TestDataThatJSONLeavesOutIsRefused(t *testing.T) {
	var counter atomic.Int64
	counter.Store(1)
	for i, c := range []struct {
		value any
		field string
	}{
		{money{1250}, "cents"},
		{money{}, "cents"},
		{&account{"Ada", 5}, "balance"},
		{map[string][]any{"k": {struct{ In *account }{&account{balance: 5}}}}, "balance"},
		{struct{ account }{account{balance: 5}}, "balance"},
		{struct{ *account }{&account{balance: 5}}, "balance"},
		{struct {
			account `json:"a"`
		}{account{balance: 5}}, "balance"},
		{outer{Skipped: "x"}, "Skipped"},
		{outer{inner: inner{Hidden: []byte{1}}}, "Hidden"},
		{struct {
			left
			right
			Name string
		}{left: left{1}}, "ID"},
		{stamped{time.Now(), "x"}, "Note"},
		{struct{ stamped }{stamped{time.Now(), "x"}}, "Note"},
		{errors.New("x"), "s"},
		{&counter, "v"},
		{url.URL{User: url.User("ada")}, "username"},
	} {
		if _, err := encode(c.value); !errors.Is(err, ErrInvalidArgument) || !strings.Contains(err.Error(), "field "+c.field+" of") {
			t.Errorf("case %d: got %v", i, err)
		}
	}
	if _, err := encode(map[cents]int{{1, "EUR"}: 1, {1, "USD"}: 2}); !errors.Is(err, ErrInvalidArgument) {
		t.Errorf("keys with one name: got %v", err)
	}
}

func storing[T any](result T) error {
	_, err := encodeResult(result)
	return err
}

func TestAResultThatComesBackIsStored(t *testing.T) {
	type guarded struct {
		sync.Mutex
		Name  string
		cache []int `warmside:"-"`
	}
	locked := &guarded{Name: "x", cache: []int{1}}
	locked.Lock()
	defer locked.Unlock()
	message := &pb.GetRequest{Key: "k"}
	proto.Size(message)
	for i, err := range []error{
		storing(account{Name: "Ada"}),
		storing(locked),
		storing(message),
		storing(struct{}{}),
		storing(cents{amount: 5}),
		storing(stamped{Time: time.Now()}),
		storing(map[string][]time.Time{"k": {time.Now()}}),
		storing(big.NewRat(4, 2)),
		storing(net.IP{127, 0, 0, 1}),
		storing(json.RawMessage(`{ "a": 1 }`)),
		storing(struct{ R json.RawMessage }{json.RawMessage("null")}),
		storing(struct {
			R json.RawMessage `json:",omitempty"`
		}{}),
		storing(struct{ B *big.Int }{big.NewInt(5)}),
		storing(map[string]any{"n": 1, "f": 0.5, "list": []any{"x", nil, true, []byte{1}}}),
		storing(outer{inner: inner{Blob: []byte{}}}),
		storing(&node{"a", &node{Name: "b"}}),
		storing[*node](nil),
		storing[[]byte](nil),
		storing(struct{ *left }{}),
	} {
		if err != nil {
			t.Errorf("case %d: %v", i, err)
		}
	}
}

func TestAResultThatWouldChangeIsNotStored(t *testing.T) {
	for place, err := range map[string]error{
		"currency":      storing([]cents{{5, "EUR"}}),
		"Password":      storing(struct{ Password secret }{"x"}),
		"warmside.left": storing[any](left{1}),
		"[when]":        storing(map[string]any{"when": time.Now()}),
		"time.Duration": storing([]any{time.Second}),
		"[]string":      storing(outer{Extra: []string{"x"}}),
		"Err":           storing(struct{ Err error }{&net.AddrError{}}),
	} {
		if err == nil || !strings.Contains(err.Error(), place) {
			t.Errorf("%s: got %v", place, err)
		}
	}
}

// level marshals itself only through a pointer.
type level int

func (l *level) MarshalJSON() ([]byte, error) { return json.Marshal([]int{int(*l)}) }
func (l *level) UnmarshalJSON(data []byte) error {
	var list [1]int
	err := json.Unmarshal(data, &list)
	*l = level(list[0])
	return err
}

func TestARefusalNamesItsRemedy(t *testing.T) {
	for i, c := range []struct {
		err    error
		remedy string
	}{
		{storing(struct{ R json.RawMessage }{}), "omitempty"},
		{storing(json.RawMessage(nil)), "null"},
		{storing(map[string][]json.RawMessage{"k": {nil}}), "null"},
		{storing(stamped{time.Now(), "x"}), "give the embedded time.Time a field name"},
		{storing(*big.NewInt(5)), "use a *big.Int"},
		{storing(struct{ B big.Rat }{}), "use a *big.Rat"},
		{storing(map[string]big.Float{"k": {}}), "use a *big.Float"},
		{storing(struct{ L level }{1}), "return a pointer"},
		{storing(account{"Ada", 5}), "export it"},
	} {
		if c.err == nil || !strings.Contains(c.err.Error(), c.remedy) {
			t.Errorf("case %d: got %v", i, c.err)
		}
	}
}

func reading[T any](document string) error {
	_, err := decode[T](table.JSON, []byte(document))
	return err
}

type optional struct {
	ID    int    `json:"id,omitempty"`
	Title string `json:"title,omitempty"`
}

func TestAValueOfAnotherShapeIsAnError(t *testing.T) {
	_, withBytes := decode[outer](table.JSONWithBytes, []byte(`{"blob":{"$bytes":"AQ=="}}`))
	for i, err := range []error{
		reading[struct{ Title string }](`{"name": "x"}`),
		reading[struct{ Name, Title string }](`{"name": "x"}`),
		reading[*node](`{}`),
		reading[optional](`{"name": "x"}`),
		reading[optional](`{"id": 1, "name": "x"}`),
		reading[optional](`{"id": 1, "ID": 2}`),
		reading[optional](`{"": 1}`),
		reading[money](`{}`),
		reading[account](`{"name": "x", "balance": 5}`),
		reading[struct{}](`{"name": "x"}`),
		reading[map[string][]node](`{"k": [{"name": "a"}, {"name": "b", "next": {"title": "c"}}]}`),
		reading[node](`null`),
		reading[node](`{"name": null}`),
		reading[int](`null`),
		reading[[]string](`["a", null]`),
		reading[time.Time](`null`),
		reading[[2]int](`[1]`),
		reading[[1]left](`[{"ID": 1}, [2]]`),
		withBytes,
	} {
		if !errors.Is(err, ErrWrongType) {
			t.Errorf("case %d: got %v", i, err)
		}
	}
}

func TestWhatOtherLanguagesWriteHasTheShape(t *testing.T) {
	for i, err := range []error{
		reading[struct{ Name, Title string }](` { "title" : "\\\"}\\" , "n\u0061me" : "" } `),
		reading[left](`{"more": {"a": [1 , "]", {"b": null}], "c": -1e3 }, "id": 1}`),
		reading[optional](`{}`),
		reading[[]*node](`[null, {"name": "a", "next": null}]`),
		reading[struct{ A, B any }](`{"a": null, "b": {"c": null}}`),
		reading[[]int](`null`),
		reading[[][]byte](`["AQ==", [1]]`),
		reading[int](`7`),
	} {
		if err != nil {
			t.Errorf("case %d: %v", i, err)
		}
	}
}
