// Package table reads hits from a sidecar's shared table, as docs/formats.md describes it.
//
// The sidecar may be rewriting any record, so nothing in the file is trusted until a copy of it has passed its
// checksum. Whatever fails is a miss, and the caller then asks the sidecar.
package table

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"github.com/zeebo/xxh3"
)

const (
	magic   = "WARMSIDE"
	version = 1

	unitBytes        = 64
	leaseOffset      = 128
	generationsStart = 192
	pieceHeaderBytes = 16
	maxProbes        = 128
	// maxRecordBytes is more than the largest value needs. It keeps a torn length from causing a huge allocation.
	maxRecordBytes = 17 << 20
)

var le = binary.LittleEndian

// A table is the content of the file, seen from one namespace.
type table struct {
	data        []byte
	seed        uint64
	entries     uint64
	lanes       uint64
	lease       *atomic.Uint64
	generations []atomic.Uint64
	slots       []atomic.Uint64

	namespaceGeneration *atomic.Uint64
}

// newTable checks the header.
func newTable(data []byte, namespace string, clockID uint64) (*table, error) {
	if len(data) < generationsStart || string(data[:len(magic)]) != magic {
		return nil, errors.New("not a table")
	}
	all := words(data)
	// Words are loaded in the machine's byte order, so a big-endian machine also stops here.
	if all[1].Load() != version {
		return nil, errors.New("an unknown version")
	}
	if all[3].Load() != clockID {
		return nil, errors.New("another clock")
	}
	t := &table{data: data, seed: all[2].Load(), entries: all[6].Load(), lanes: all[7].Load(), lease: &all[leaseOffset/8]}
	generations, slots, units := all[4].Load(), all[5].Load(), all[8].Load()
	if max(generations, slots, units, t.entries, t.lanes) > math.MaxUint32 || generations < 2 || bits.OnesCount64(slots) != 1 {
		return nil, errors.New("impossible counts")
	}
	slotsEnd := generationsStart + 8*(generations+slots)
	if firstUnit := (slotsEnd + unitBytes - 1) / unitBytes; (firstUnit+units)*unitBytes != uint64(len(data)) {
		return nil, errors.New("the wrong size")
	}
	t.generations = all[generationsStart/8:][:generations]
	t.slots = all[generationsStart/8+generations:][:slots]
	t.namespaceGeneration = &t.generations[1+xxh3.HashStringSeed(namespace+"\x00", t.seed)%(generations-1)]
	return t, nil
}

// words returns a view of aligned memory.
func words(data []byte) []atomic.Uint64 {
	return unsafe.Slice((*atomic.Uint64)(unsafe.Pointer(unsafe.SliceData(data))), len(data)/8)
}

// isLeased reports whether the sidecar is still sure to hear of every write.
func (t *table) isLeased(now float64) bool {
	return now < math.Float64frombits(t.lease.Load())
}

// find copies the name's record to buffer, and reports whether it is current. If so, it fills in r.
func (t *table) find(name []byte, now float64, buffer *[]byte, r *record) bool {
	unit := t.probe(xxh3.HashSeed(name, t.seed))
	return unit != 0 && t.copyRecord(unit, buffer) && r.parse(*buffer) &&
		bytes.Equal(r.name, name) && now < r.expiry && uint64(r.number) < t.entries && t.isCurrent(r)
}

// probe returns the unit of the record with this hash, or 0.
func (t *table) probe(hash uint64) uint32 {
	mask := uint64(len(t.slots) - 1)
	for i := range uint64(maxProbes) {
		slot := t.slots[(hash+i)&mask].Load()
		if slot == 0 || uint32(slot>>32) == uint32(hash) {
			return uint32(slot)
		}
	}
	return 0
}

// copyRecord joins a chain of pieces in buffer, and reports whether the copy has its checksum.
func (t *table) copyRecord(unit uint32, buffer *[]byte) bool {
	*buffer = (*buffer)[:0]
	var checksum, end uint64
	for size := uint64(len(t.data)); unit != 0; {
		start := uint64(unit) * unitBytes
		if start < end || start+pieceHeaderBytes > size { // Pieces only go forward, so a chain cannot loop.
			return false
		}
		header := [pieceHeaderBytes]byte(t.data[start:])
		if end == 0 {
			checksum = le.Uint64(header[8:])
		}
		length := uint64(le.Uint32(header[0:]))
		if end = start + pieceHeaderBytes + length; end > size || uint64(len(*buffer))+length > maxRecordBytes {
			return false
		}
		*buffer = append(*buffer, t.data[start+pieceHeaderBytes:end]...)
		unit = le.Uint32(header[4:])
	}
	return xxh3.HashSeed(*buffer, t.seed) == checksum
}

// isCurrent reports whether no clear or invalidation has come after the record.
func (t *table) isCurrent(r *record) bool {
	mark := t.generations[0].Load() ^ t.namespaceGeneration.Load()
	for buckets := r.tagBuckets; len(buckets) > 0; buckets = buckets[4:] {
		bucket := uint64(le.Uint32(buckets))
		if bucket >= uint64(len(t.generations)) {
			return false
		}
		mark ^= t.generations[bucket].Load()
	}
	return mark == r.mark
}
