package jsontree

import (
	"cmp"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"sync"
)

// A field is a field of a struct, or of a struct that it embeds, as encoding/json sees it.
type field struct {
	name     string // Of its member, or of the field if it has none.
	goName   string
	index    []int
	typ      reflect.Type
	tagged   bool
	quoted   bool // It has the option "string".
	optional bool // It is not always written.
}

// A layout divides the fields of a struct. Those that hold no data, such as locks, are in neither list.
type layout struct {
	written []field
	leftOut []field
}

// opaque reports whether JSON shows none of the struct's data.
func (l *layout) opaque() bool { return len(l.written) == 0 && len(l.leftOut) > 0 }

var layouts sync.Map // From reflect.Type to *layout.

func layoutOf(t reflect.Type) *layout {
	cached, ok := layouts.Load(t)
	if !ok {
		cached, _ = layouts.LoadOrStore(t, newLayout(t))
	}
	return cached.(*layout)
}

func newLayout(t reflect.Type) *layout {
	l := new(layout)
	l.collect(t, nil, nil, false)
	rank := func(f field) int {
		if f.tagged {
			return 2 * len(f.index)
		}
		return 2*len(f.index) + 1
	}
	// Of the fields with one name, JSON writes the one of the lowest rank, and none if there is a tie.
	candidates := l.written
	l.written = nil
	for _, f := range candidates {
		hides := func(other field) bool {
			return other.name == f.name && rank(other) <= rank(f) && !slices.Equal(other.index, f.index)
		}
		if !slices.ContainsFunc(candidates, hides) {
			l.written = append(l.written, f)
		} else if !holdsNoData(t, t.FieldByIndex(f.index)) {
			l.leftOut = append(l.leftOut, f)
		}
	}
	return l
}

// validName matches the names that encoding/json takes from a tag.
var validName = regexp.MustCompile(`^[\pL\p{Nd}!#$%&()*+./:;<=>?@\[\]^_{|}~ -]+$`)

func (l *layout) collect(t reflect.Type, prefix []int, outer []reflect.Type, behindPointer bool) {
	outer = append(outer, t)
	for f := range t.Fields() {
		tag := f.Tag.Get("json")
		options := strings.Split(tag, ",")
		name, inner := validName.FindString(options[0]), f.Type
		has := func(option string) bool { return slices.Contains(options[1:], option) }
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		found := field{
			name: cmp.Or(name, f.Name), goName: f.Name, index: slices.Concat(prefix, f.Index), typ: f.Type,
			tagged: name != "", quoted: has("string"), optional: behindPointer || has("omitempty") || has("omitzero"),
		}
		embedsStruct := f.Anonymous && inner.Kind() == reflect.Struct
		flattened := embedsStruct && name == ""
		switch {
		case tag != "-" && !flattened && (f.IsExported() || embedsStruct):
			l.written = append(l.written, found)
		case isLock(f.Type):
		case tag != "-" && flattened && !slices.Contains(outer, inner):
			before := len(l.leftOut)
			l.collect(inner, found.index, outer, behindPointer || inner != f.Type)
			if holdsNoData(t, f) {
				l.leftOut = l.leftOut[:before]
			}
		case !holdsNoData(t, f):
			l.leftOut = append(l.leftOut, found)
		}
	}
}

func isLock(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return t == reflect.TypeFor[sync.Mutex]() || t == reflect.TypeFor[sync.RWMutex]()
}

// holdsNoData reports whether nothing is lost if JSON leaves this field of a struct out.
func holdsNoData(owner reflect.Type, f reflect.StructField) bool {
	_, isMessage := reflect.PointerTo(owner).MethodByName("ProtoReflect")
	isBookkeeping := isMessage && (f.Name == "state" || f.Name == "sizeCache")
	return isBookkeeping || f.Name == "_" || f.Type.Size() == 0 || f.Tag.Get("warmside") == "-"
}

// in returns the field of an addressable struct, with full access even if it is unexported.
// Behind a nil pointer there is no field, and it returns the zero Value.
func (f field) in(v reflect.Value) reflect.Value {
	found, err := v.FieldByIndexErr(f.index)
	if err != nil || found.CanInterface() {
		return found
	}
	return reflect.NewAt(f.typ, found.Addr().UnsafePointer()).Elem()
}

// addressable returns v or a copy of it.
func addressable(v reflect.Value) reflect.Value {
	if v.CanAddr() {
		return v
	}
	copied := reflect.New(v.Type()).Elem()
	copied.Set(v)
	return copied
}

// find returns the place in written of the field that json.Unmarshal fills from a member, or -1.
func (l *layout) find(name string) int {
	if i := slices.IndexFunc(l.written, func(f field) bool { return f.name == name }); i >= 0 {
		return i
	}
	return slices.IndexFunc(l.written, func(f field) bool { return strings.EqualFold(f.name, name) })
}
