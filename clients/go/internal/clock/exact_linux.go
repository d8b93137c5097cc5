package clock

import (
	"time"

	"golang.org/x/sys/unix"
)

// Exact reads CLOCK_BOOTTIME.
func Exact() time.Duration {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &now); err != nil {
		panic("warmside: CLOCK_BOOTTIME: " + err.Error()) // Every kernel that runs Go has it.
	}
	return time.Duration(now.Nano())
}
