//go:build !linux

package clock

import "time"

var start = time.Now()

// Exact counts from the start of the process, on whichever of Go's two clocks has moved more.
// The wall clock goes on in a suspend.
func Exact() time.Duration {
	now := time.Now()
	return max(now.Sub(start), now.Round(0).Sub(start))
}
