package table

import (
	"bytes"
	"runtime"
	"runtime/debug"
	"sync"

	"warmside/internal/clock"
)

const (
	lookSeconds    = 0.05 // Between two looks for a new table.
	timingInterval = 61   // One hit in this many is timed.
	maxKeyBytes    = 1024
	maxKeptBytes   = 64 << 10 // A shard keeps a buffer of up to this size.
)

// A Reader serves one namespace from whichever table is in a run folder. It is safe for concurrent use.
//
// A read locks one shard, and a mapping is unmapped only after every shard has given it up. Goroutines that run at
// the same time settle on different shards, so they share neither a lock nor a lane.
type Reader struct {
	folder    string
	namespace string
	now       func() float64
	clockID   func() (uint64, error)

	shards []shard
	recent sync.Pool // The shard that this processor used last.

	mu       sync.Mutex // Taken before any shard's.
	mapping  *mapping
	nextLook float64
	closed   bool
}

type shard struct {
	mu      sync.Mutex
	index   int
	mapping *mapping
	lane    *lane   // Nil while the reader has none. Its hits are then not counted.
	askAt   float64 // When to ask for a lane again.
	hits    uint
	buffer  []byte
	name    [64 + 1 + maxKeyBytes]byte // Starts with the namespace and a NUL.
	_       [128]byte                  // Keeps the next shard off these cache lines.
}

// Details are the parts of a hit besides its value.
type Details struct {
	Entry         []byte // An Entry without key, value, source and computation.
	Seconds, Cost float64
}

// NewReader returns a reader that opens the table at its first read. The namespace must be valid.
func NewReader(folder, namespace string) *Reader {
	r := &Reader{
		folder:    folder,
		namespace: namespace,
		now:       func() float64 { return float64(clock.Now()) / 1e9 },
		clockID:   sync.OnceValues(ownClockID),
		shards:    make([]shard, 2*runtime.GOMAXPROCS(0)), // A goroutine can be preempted while it holds one.
	}
	for i := range r.shards {
		r.shards[i].index = i
		copy(r.shards[i].name[:], namespace)
	}
	return r
}

// Append appends the key's value to dst, stamps the hit, and fills in details unless that is nil.
// On a miss, it returns dst and the kind 0.
func (r *Reader) Append(dst []byte, key string, details *Details) ([]byte, Kind) {
	if len(key) > maxKeyBytes {
		return dst, 0
	}
	for looked := false; ; looked = true {
		now, s := r.now(), r.lockShard()
		value, kind, state := r.read(s, now, dst, key, details)
		r.unlockShard(s)
		if kind != 0 {
			return value, kind
		}
		if state == usable || looked || !r.look(now, state) {
			return dst, 0
		}
	}
}

// A health is what a read has found out about the mapping.
type health int

const (
	usable health = iota
	lapsed        // There is no table, or it has no lease.
	faulty
)

func (r *Reader) read(s *shard, now float64, dst []byte, key string, details *Details) (_ []byte, _ Kind, state health) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if isFault(recover()) {
			state = faulty
		}
	}()
	// Deadlines get the latest time that it can be. The stamp must not, because eviction ignores one from the future.
	m, latest := s.mapping, now+float64(clock.MaxLag)/1e9
	if m == nil || !m.isLeased(latest) {
		return nil, 0, lapsed
	}
	prefix := len(r.namespace) + 1
	name := s.name[:prefix+copy(s.name[prefix:], key)]
	var found record
	if !m.find(name, latest, &s.buffer, &found) {
		return nil, 0, usable
	}
	m.stamps.stamp(&found, now)
	if s.lane == nil && now >= s.askAt {
		s.lane, s.askAt = m.stamps.laneFor(s.index, now), now+lookSeconds
	}
	if s.lane != nil {
		s.lane.count(&found)
	}
	if details != nil {
		details.Entry = bytes.Clone(found.entry)
		details.Seconds, details.Cost = found.saved()
	}
	if dst == nil && cap(s.buffer) > maxKeptBytes {
		dst = found.value // The shard is about to drop this buffer, so a second copy is not needed.
	} else {
		dst = append(dst, found.value...)
	}
	if s.hits++; s.hits%timingInterval == 0 && s.lane != nil {
		s.lane.timedHits.add(1)
		s.lane.timedSeconds.add(max(0, r.now()-now))
	}
	return dst, found.kind, usable
}

// lockShard prefers the shard that this processor used last, and moves on if another goroutine has it.
func (r *Reader) lockShard() *shard {
	s, ok := r.recent.Get().(*shard)
	if !ok {
		s = &r.shards[0]
	}
	for range r.shards {
		if s.mu.TryLock() {
			return s
		}
		s = &r.shards[(s.index+1)%len(r.shards)]
	}
	s.mu.Lock()
	return s
}

func (r *Reader) unlockShard(s *shard) {
	if cap(s.buffer) > maxKeptBytes {
		s.buffer = nil
	}
	s.mu.Unlock()
	r.recent.Put(s)
}

// look opens the folder's table if it is a new one, and reports whether it did.
func (r *Reader) look(now float64, state health) bool {
	if !r.mu.TryLock() {
		return false // Another goroutine is looking, and this one can call the sidecar meanwhile.
	}
	defer r.mu.Unlock()
	if r.closed || now < r.nextLook {
		return false
	}
	r.nextLook = now + lookSeconds
	if r.mapping != nil && state != faulty && r.mapping.isAt(r.folder) {
		return false
	}
	r.replace(nil)
	id, err := r.clockID()
	if err != nil {
		return false
	}
	m, err := openMapping(r.folder, r.namespace, id)
	if err != nil {
		return false
	}
	r.replace(m)
	return true
}

// replace gives every shard the mapping, and then closes the old one.
func (r *Reader) replace(m *mapping) {
	old := r.mapping
	if r.mapping = m; m == old {
		return
	}
	for i := range r.shards {
		s := &r.shards[i]
		s.mu.Lock()
		s.mapping, s.lane, s.askAt = m, nil, 0
		s.mu.Unlock()
	}
	if old != nil {
		old.close()
	}
}

// Close waits for the reads in flight, and frees the memory and the lanes. Later reads miss.
func (r *Reader) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
	r.replace(nil)
}
