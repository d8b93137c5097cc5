package table

import "math"

// A Kind is a value's field number in the message Value.
type Kind uint8

// The kinds that a reader serves. A snapshot is not among them, because only Python can read it.
const (
	Bytes Kind = 1 + iota
	Text
	JSON
	JSONWithBytes
)

const (
	recordHeaderBytes = 29
	computationBytes  = 16
)

// A record is the parts of one entry's bytes.
type record struct {
	expiry      float64
	mark        uint64
	number      uint32
	kind        Kind
	name        []byte
	tagBuckets  []byte
	entry       []byte
	computation []byte // Empty, or the seconds and the cost.
	value       []byte
}

// parse splits data, and reports whether the parts fit and the kind is known.
func (r *record) parse(data []byte) bool {
	if len(data) < recordHeaderBytes {
		return false
	}
	nameEnd := recordHeaderBytes + int64(le.Uint16(data[24:]))
	bucketsEnd := nameEnd + 4*int64(data[27])
	valueStart := int64(le.Uint32(data[20:]))
	entryEnd := valueStart
	if data[28] != 0 {
		entryEnd -= computationBytes
	}
	if bucketsEnd > entryEnd || valueStart > int64(len(data)) {
		return false
	}
	r.expiry, r.mark, r.number, r.kind = float(data), le.Uint64(data[8:]), le.Uint32(data[16:]), Kind(data[26])
	r.name, r.tagBuckets, r.entry = data[recordHeaderBytes:nameEnd], data[nameEnd:bucketsEnd], data[bucketsEnd:entryEnd]
	r.computation, r.value = data[entryEnd:valueStart], data[valueStart:]
	return Bytes <= r.kind && r.kind <= JSONWithBytes
}

// saved returns the seconds and the cost of the record's computation, if it has one.
func (r *record) saved() (seconds, cost float64) {
	if len(r.computation) == 0 {
		return 0, 0
	}
	return float(r.computation), float(r.computation[8:])
}

func float(data []byte) float64 { return math.Float64frombits(le.Uint64(data)) }
