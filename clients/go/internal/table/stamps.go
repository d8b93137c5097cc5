package table

import (
	"errors"
	"math"
	"os"
	"sync"
	"sync/atomic"
	"unsafe"
)

const (
	lanesStart = 128
	laneBytes  = 128
	// laneShare limits a reader to this fraction of the lanes, because a lane keeps its namespace for good.
	laneShare = 64
)

// A stamp tells eviction of an entry's hits. Readers race here, which the format allows.
type stamp struct{ last, count float64 }

// A lane has a namespace's totals, for statistics.
type lane struct {
	namespace                             [64]byte
	hits                                  total
	computations, savedSeconds, savedCost total
	timedHits, timedSeconds               total
	_                                     [16]byte
}

// A total is a float64. Adding is atomic, because shards share a lane when there are too few.
type total struct{ bits atomic.Uint64 }

func (t *total) add(amount float64) {
	for {
		old := t.bits.Load()
		if t.bits.CompareAndSwap(old, math.Float64bits(math.Float64frombits(old)+amount)) {
			return
		}
	}
}

// stamps is the content of the file in which readers note their hits.
type stamps struct {
	file      *os.File
	namespace [64]byte
	lanes     []lane
	entries   []stamp

	mu    sync.Mutex
	next  int // The lanes before this one have been tried.
	taken []*lane
}

// newStamps checks that the file belongs to the table, and takes a lane.
func newStamps(file *os.File, data []byte, t *table, namespace string) (*stamps, error) {
	entriesStart := lanesStart + t.lanes*laneBytes
	if t.entries == 0 || uint64(len(data)) < entriesStart+t.entries*uint64(unsafe.Sizeof(stamp{})) {
		return nil, errors.New("the stamps are too short")
	}
	if float(data) != float64(t.seed) {
		return nil, errors.New("the stamps are another table's")
	}
	s := &stamps{
		file:    file,
		lanes:   unsafe.Slice((*lane)(unsafe.Pointer(&data[lanesStart])), t.lanes),
		entries: unsafe.Slice((*stamp)(unsafe.Pointer(&data[entriesStart])), t.entries),
	}
	copy(s.namespace[:], namespace)
	if !s.takeLane() {
		return nil, errors.New("no lane is left")
	}
	return s, nil
}

// laneFor returns a lane of the shard's own if there is one to spare, and otherwise a shared one.
func (s *stamps) laneFor(shard int) *lane {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.taken) <= shard && len(s.taken) < len(s.lanes)/laneShare && s.takeLane() {
	}
	return s.taken[shard%len(s.taken)]
}

func (s *stamps) takeLane() bool {
	for s.next < len(s.lanes) {
		l, offset := &s.lanes[s.next], lanesStart+int64(s.next)*laneBytes
		s.next++
		if !s.mayUse(l) || !lockByte(s.file, offset) {
			continue
		}
		if !s.mayUse(l) { // Another reader has named it, and gone, since the first look.
			unlockByte(s.file, offset)
			continue
		}
		l.namespace = s.namespace
		s.taken = append(s.taken, l)
		return true
	}
	return false
}

func (s *stamps) mayUse(l *lane) bool { return l.namespace[0] == 0 || l.namespace == s.namespace }

// note records a hit.
func (s *stamps) note(l *lane, r *record, now float64) {
	l.hits.add(1)
	if len(r.computation) > 0 {
		seconds, cost := r.saved()
		l.computations.add(1)
		l.savedSeconds.add(seconds)
		l.savedCost.add(cost)
	}
	entry := &s.entries[r.number]
	entry.last = now
	entry.count++
}
