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
	// laneShare limits a reader to this fraction of the lanes, so that others find one too.
	laneShare = 64
	// laneRetrySeconds is the time between two searches by a reader that has no lane.
	laneRetrySeconds = 1.0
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

	mu         sync.Mutex
	next       int // The lanes before this one have been tried.
	nextSearch float64
	taken      []*lane
}

// newStamps checks that the file belongs to the table.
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
	return s, nil
}

// laneFor returns a lane of the shard's own if there is one to spare, and otherwise a shared one.
// It returns nil while the reader finds no lane at all. The sidecar frees those of readers that have gone.
func (s *stamps) laneFor(shard int, now float64) *lane {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.taken) == 0 && now >= s.nextSearch {
		s.next, s.nextSearch = 0, now+laneRetrySeconds
		s.takeLane()
	}
	if len(s.taken) == 0 {
		return nil
	}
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

// stamp records a hit for eviction.
func (s *stamps) stamp(r *record, now float64) {
	entry := &s.entries[r.number]
	entry.last = now
	entry.count++
}

// count records a hit for statistics.
func (l *lane) count(r *record) {
	l.hits.add(1)
	if len(r.computation) > 0 {
		seconds, cost := r.saved()
		l.computations.add(1)
		l.savedSeconds.add(seconds)
		l.savedCost.add(cost)
	}
}
