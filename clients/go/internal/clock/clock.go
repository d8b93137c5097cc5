// Package clock reads the time since the machine started, including any time for which it was suspended.
// Go's monotonic clock stops in a suspend, so a lease that is timed by it would outlast its end.
package clock

import (
	"sync/atomic"
	"time"
)

// MaxLag is how far [Now] can be behind [Exact]. Add it before comparing with a deadline.
const MaxLag = maxDrift + maxAnchorGap

const (
	// maxAnchorGap is how long making an anchor may take.
	maxAnchorGap = 50 * time.Microsecond
	// maxDrift is how far the wall clock may move against the monotonic one before that counts as a suspend.
	maxDrift = 200 * time.Microsecond
	// maxAnchorAge bounds the life of an anchor, in case a step of the wall clock has hidden a suspend.
	maxAnchorAge = 100 * time.Millisecond
)

// An anchor ties a reading of Go's clocks to the Exact time just before it.
type anchor struct {
	taken time.Time
	wall  int64
	exact time.Duration
}

var latest atomic.Pointer[anchor]

// Now is [Exact] without a system call, most of the time. It is never ahead, and at most [MaxLag] behind.
//
// It counts from an anchor on the monotonic clock. A suspend shows as a jump of the wall clock, and makes a new anchor.
func Now() time.Duration {
	if a := latest.Load(); a != nil {
		now := time.Now()
		if estimate, ok := a.extend(now.Sub(a.taken), now.UnixNano()); ok {
			return estimate
		}
	}
	before, now, after := Exact(), time.Now(), Exact()
	isReal := now != now.Round(0) // A fake time, as in testing/synctest, has no monotonic reading.
	if isReal && after-before <= maxAnchorGap {
		latest.Store(&anchor{taken: now, wall: now.UnixNano(), exact: before})
	}
	return after
}

// extend returns the time after elapsed on the monotonic clock, unless the anchor can no longer be trusted.
func (a *anchor) extend(elapsed time.Duration, wall int64) (time.Duration, bool) {
	drift := time.Duration(wall-a.wall) - elapsed
	return a.exact + elapsed, elapsed >= 0 && elapsed < maxAnchorAge && drift.Abs() <= maxDrift
}
